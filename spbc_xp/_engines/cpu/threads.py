"""Sharing a kernel's jobs among threads, while the caller stays free for Ctrl-C."""

from __future__ import annotations

import contextlib
import os
import signal
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from threading import current_thread, main_thread

import numpy as np

_raised_for_all: list[None] = []
_flags: dict[int, np.ndarray] = {}


@contextlib.contextmanager
def stop_flag() -> Iterator[np.ndarray]:
    """A byte for kernels to watch. It is set when the block is left, or by `stopping_all`."""
    flag = np.zeros(1, np.uint8)
    _flags[id(flag)] = flag
    try:
        flag |= bool(_raised_for_all)
        yield flag
        if flag[0]:
            raise InterruptedError("the solve was stopped before its end")
    finally:
        flag[0] = 1
        del _flags[id(flag)]


@contextlib.contextmanager
def stopping_all() -> Iterator[None]:
    """Stop the kernels of every thread, and those that start meanwhile. For the command line."""
    _raised_for_all.append(None)
    try:
        for flag in _flags.copy().values():
            flag[0] = 1
        yield
    finally:
        _raised_for_all.pop()


@contextlib.contextmanager
def holding_ctrl_c() -> Iterator[None]:
    """A Ctrl-C within the block takes effect at its end. So does a SIGTERM that Python handles."""
    numbers = (signal.SIGINT, signal.SIGTERM) if current_thread() is main_thread() else ()
    arrived: list[int] = []
    handlers = {
        number: signal.signal(number, lambda held, _: arrived.append(held))
        for number in numbers
        if callable(signal.getsignal(number))
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if arrived:
            signal.raise_signal(arrived[0])


#: A thread must have about this many channel visits to earn its start.
_VISITS_PER_THREAD = 400_000
#: Work of up to this many visits ends too soon for anyone to wait for it.
_BRIEF = 2**24
#: Not every system lets a signal end a wait.
_SECONDS_BETWEEN_LOOKS = 0.1
_NEVER_SET = np.zeros(1, np.uint8)


def default_workers() -> int:
    import numba

    limit = os.environ.get("OMP_NUM_THREADS", "")
    cores = int(numba.config.NUMBA_NUM_THREADS)
    return min(cores, int(limit)) if limit.isdigit() and int(limit) > 0 else cores


def share_out(
    run: Callable[[tuple[int, int], np.ndarray], None],
    jobs: int,
    visits: int,
    workers: int,
    most: int = 0,
) -> None:
    """`run` takes a range of jobs and a stop flag. `most` is the visits that it may come to."""
    threads, is_brief = 1, visits <= _BRIEF and most <= _BRIEF
    if visits >= 2 * _VISITS_PER_THREAD:
        threads = min(jobs, visits // _VISITS_PER_THREAD, workers or default_workers())
    if is_brief and threads == 1:
        run((0, jobs), _NEVER_SET)
        return
    shares = [(jobs * i // threads, jobs * (i + 1) // threads) for i in range(threads)]
    # Python handles signals in the main thread, and only while that is outside a kernel.
    own = [shares.pop()] if is_brief or current_thread() is not main_thread() else []
    # A pool that outlived the call would hang in a forked child.
    with ThreadPoolExecutor(threads) as pool, stop_flag() as stop:
        others = [pool.submit(run, share, stop) for share in shares]
        for share in own:
            run(share, stop)
        while wait(others, _SECONDS_BETWEEN_LOOKS).not_done:
            continue
        for other in others:
            other.result()
