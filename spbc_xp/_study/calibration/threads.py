"""Scoring treatments side by side.

NumPy and SciPy each bring a BLAS, and the waiting threads of one halve the other's speed. So for
large matrices each is held to one thread, and the cores take a treatment each.
"""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextvars import copy_context
from typing import TypeVar

from ..._base.arrays import is_numpy
from ..._base.protocols import Array

_Batch = TypeVar("_Batch")
#: No BLAS starts threads for matrices of up to this size.
_MOST_UNTHREADED = 100
#: Each holds several copies of the spectra.
_MOST_THREADS = 4

# The limit belongs to the whole process. Of calibrations that overlap, the last one lifts it.
_lock, _limit, _holders = threading.Lock(), contextlib.ExitStack(), set[object]()


@contextlib.contextmanager
def threads_for(x: Array) -> Iterator[int]:
    if not is_numpy(x) or min(x.shape) <= _MOST_UNTHREADED:
        yield 1
        return
    import scipy.linalg  # noqa: F401  (only a BLAS that is loaded can be limited)
    from threadpoolctl import threadpool_limits

    from ..._engines.cpu.threads import default_workers

    with _lock:
        if not _holders:
            _limit.enter_context(threadpool_limits(1, "blas"))
        _holders.add(holder := object())
    try:
        yield min(default_workers(), _MOST_THREADS)
    finally:
        with _lock:
            _holders.remove(holder)
            if not _holders:
                _limit.close()


def side_by_side(
    work: Callable[[_Batch], int], batches: Iterator[_Batch], threads: int
) -> Iterator[int]:
    """At most one batch is made ahead of the threads that take them."""
    if threads == 1:
        yield from map(work, batches)
        return
    with ThreadPoolExecutor(threads) as pool:
        running: set[Future[int]] = set()
        for batch in batches:
            if len(running) == threads:
                done, running = wait(running, return_when=FIRST_COMPLETED)
                yield from (future.result() for future in done)
            running.add(pool.submit(copy_context().run, work, batch))
        yield from (future.result() for future in running)
