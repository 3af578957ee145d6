"""Computing lazy values under a progress bar, on threads or on a Dask cluster."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeAlias

from .._base.messages import progress_bar, require, warning_as_here
from .._engines.cpu.threads import stopping_all

#: Computes lazy values, under a progress bar with the given label.
Compute: TypeAlias = Callable[[object, str], Any]
_SECONDS_WITHOUT_WORKERS = 10


@contextlib.contextmanager
def _threads(count: int) -> Iterator[ThreadPoolExecutor]:
    pool = ThreadPoolExecutor(count, initializer=warning_as_here())
    try:
        yield pool
    finally:
        # Tasks that an error or Ctrl-C has left running must not write into a removed draft.
        with stopping_all():
            pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def scheduler(address: str | None, workers: int | None) -> Iterator[Compute]:
    import dask
    from dask.callbacks import Callback
    from dask.system import CPU_COUNT

    def on_threads(values: object, label: str) -> Any:
        with progress_bar(1, label) as bar, _threads(workers or CPU_COUNT) as pool:

            def advance(
                key: object,
                result: object,
                graph: object,
                state: dict[str, list[object]],
                worker: object,
            ) -> None:
                bar.total = sum(
                    len(state[part]) for part in ("finished", "running", "ready", "waiting")
                )
                bar.update()

            with Callback(posttask=advance):
                return dask.compute(values, scheduler="threads", pool=pool)[0]

    def on_cluster(values: object, label: str) -> Any:
        (started,) = dask.persist(values)
        waiting, last_seen = set(distributed.futures_of(started)), time.monotonic()
        with progress_bar(len(waiting), label) as bar:
            while waiting:
                done = {future for future in waiting if future.done()}
                for failed in (future for future in done if future.status != "finished"):
                    failed.result()  # which raises
                waiting -= done
                bar.update(len(done))
                # The work is handed in first, since some clusters start workers only on demand.
                last_seen = time.monotonic() if client.nthreads() else last_seen
                if time.monotonic() - last_seen > _SECONDS_WITHOUT_WORKERS:
                    raise OSError(
                        f"--scheduler {address}: the cluster has had no workers for "
                        f"{_SECONDS_WITHOUT_WORKERS} s. Start some, with: dask worker {address}"
                    )
                time.sleep(0.1)
        return dask.compute(started)[0]

    if address is None:
        yield on_threads
        return
    distributed = require("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise OSError(f"--scheduler {address}: no Dask scheduler answers there") from error
    with client:
        yield on_cluster
