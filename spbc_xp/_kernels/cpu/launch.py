"""Running the Numba kernels on NumPy arrays: variants, scratch memory and threads."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

from ..._base.arrays import Array
from ..contract import Reweight, Solve, precisions
from .reweight import TABLE_ROWS, reweight_kernel
from .solve import FACTORS, own_weights_kernel, shared_weights_kernel

#: Past this length a full block of spectra would need too much scratch memory.
WIDE_BLOCK_MAX_CHANNELS = 2**17
#: A thread must have about this many channel visits to earn its start.
_VISITS_PER_THREAD = 400_000


def solve(
    x: Array,
    weights: Array | None,
    lam: Array,
    task: Solve,
    deflate: tuple[Array, Array] | None = None,
) -> Array:
    """With `deflate` = (scores, loadings) and shared weights, smooth x − scores @ loadings."""
    _, m, n = x.shape
    dtype, work, width = variant = _variant(x)
    out = np.empty((lam.size, m, n), dtype)
    nothing = np.empty((0, 0), dtype)
    flat = [_plain(array).ravel() for array in (x, nothing if weights is None else weights, lam)]
    inputs = (m, n, *flat, task.weigh and weights is not None)

    if weights is None or weights.shape[1] == 1:
        kernel = shared_weights_kernel(*variant, task.order)
        low_rank = [_plain(array) for array in deflate or (nothing, nothing)]

        def run(first: int, last: int) -> None:
            scratch = _tiles(1, n, width, work)[0], np.empty((n, FACTORS), work)
            kernel(first, last, *inputs, *low_rank, out.ravel(), *scratch)
    else:
        kernel = own_weights_kernel(*variant, task.order)

        def run(first: int, last: int) -> None:
            kernel(first, last, *inputs, out.ravel(), _tiles(5, n, width, work))

    _share_out(run, lam.size * -(-m // width), out.size, task.workers)
    return out


def reweight(x: Array, start: Array | None, lam: Array, task: Reweight) -> tuple[Array, ...]:
    _, m, n = x.shape
    dtype, work, width = variant = _variant(x)
    kernel = reweight_kernel(*variant, task.order, task.rule)
    jobs = lam.size * m
    out, passes, converged = np.empty((jobs, n), dtype), np.empty(jobs, "i4"), np.empty(jobs, bool)
    start = np.empty((1, 1, 0), dtype) if start is None else start
    inputs = (m, _plain(x).reshape(-1, n), _plain(start), _plain(lam))
    settings = (task.max_iter, task.tol, task.p, task.k, task.return_weights)

    def run(first: int, last: int) -> None:
        scratch = _tiles(5, n, width, work), np.ones((TABLE_ROWS, width), work)
        idle = np.full(width, -1, np.intp)
        kernel(first, last, *inputs, *settings, out, passes, converged, *scratch, idle)

    _share_out(run, jobs, 8 * out.size if jobs > width else 0, task.workers)
    return out.reshape(-1, m, n), passes.reshape(-1, m), converged.reshape(-1, m)


def _plain(array: Array) -> Array:
    usable = array.flags.c_contiguous and array.flags.aligned
    return array if usable else np.array(array, order="C")


def _variant(x: Array) -> tuple[str, str, int]:
    """Stored dtype, working dtype and lanes. The batch has no say, so it cannot alter a result."""
    dtype, work = precisions(x)
    wide = _block_bytes() // np.dtype(work).itemsize
    return dtype, work, wide if x.shape[-1] <= WIDE_BLOCK_MAX_CHANNELS else 2


@functools.cache
def _block_bytes() -> int:
    """Two registers: one works while the other waits for its division."""
    from numba.core.codegen import get_host_cpu_features

    features = numba.config.CPU_FEATURES
    return 128 if "+avx512f" in (get_host_cpu_features() if features is None else features) else 64


def _tiles(count: int, n: int, width: int, dtype: str) -> Array:
    """Zeroed tiles that start on cache lines, with a spare channel each."""
    length = (n + 1) * width
    raw = np.zeros(count * length + 16, dtype)
    skip = -raw.ctypes.data % 64 // raw.itemsize
    return raw[skip : skip + count * length].reshape(count, length)


def default_workers() -> int:
    limit = os.environ.get("OMP_NUM_THREADS", "")
    cores = int(numba.config.NUMBA_NUM_THREADS)
    return min(cores, int(limit)) if limit.isdigit() and int(limit) > 0 else cores


def _share_out(run: Callable[[int, int], None], jobs: int, visits: int, workers: int) -> None:
    threads = min(workers or default_workers(), jobs, visits // _VISITS_PER_THREAD)
    if threads <= 1:
        run(0, jobs)
        return
    edges = [jobs * i // threads for i in range(threads + 1)]
    # A pool that outlived the call would hang in a forked child.
    with ThreadPoolExecutor(threads - 1) as pool:
        others = [pool.submit(run, edges[i], edges[i + 1]) for i in range(1, threads)]
        run(0, edges[1])
        for other in others:
            other.result()
