"""The CUDA kernels against a device copy and cuSPARSE. This has not yet run on a GPU."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import spbc_xp as sx

from .harness import agree, heading, ratio, report, standard_batch, timed


def cusparse_asls(cp: Any, x: Any, lam: float, passes: int) -> Any:
    """AsLS on cuSPARSE's batched pentadiagonal solver. `x` is (channels, spectra)."""
    from nvmath.bindings import cusparse

    (n, m), prefix = x.shape, "s" if x.dtype == cp.float32 else "d"
    solve = getattr(cusparse, f"{prefix}gpsv_interleaved_batch")
    buffer_size = getattr(cusparse, f"{prefix}gpsv_interleaved_batch_buffer_size_ext")
    D = np.diff(np.eye(n), 2, axis=0)
    penalty = lam * D.T @ D
    diagonals = [np.pad(penalty.diagonal(k), (max(-k, 0), max(k, 0))) for k in range(-2, 3)]
    template = cp.asarray(np.array(diagonals)[..., None], x.dtype)
    handle, bands, h, buffer = (
        cusparse.create(),
        cp.empty((5, n, m), x.dtype),
        cp.ones_like(x),
        None,
    )
    for _ in range(passes):
        bands[...] = template  # the solver overwrites its matrix
        bands[2] += h
        z = h * x
        arguments = handle, 0, n, *(band.data.ptr for band in bands), z.data.ptr, m
        buffer = cp.empty(buffer_size(*arguments), "u1") if buffer is None else buffer
        solve(*arguments, buffer.data.ptr)
        h = cp.where(x > z, x.dtype.type(0.01), x.dtype.type(0.99))
    cusparse.destroy(handle)
    return z


def run() -> None:
    try:
        import cupy as cp

        name = cp.cuda.runtime.getDeviceProperties(0)["name"].decode()
    except (ImportError, RuntimeError):
        print("\n### GPU\n\nNot measured: this needs CuPy and a CUDA device.")
        return

    def on_gpu(job: Callable[[], Any]) -> float:
        return timed(lambda: (job(), cp.cuda.Device().synchronize()))[0]

    few, water = standard_batch(4096, 1024)
    X, a = np.tile(few.astype("f4"), (64, 1)), np.tile(water.astype("f4"), 64)
    x = cp.asarray(X)
    assert sx.which_engine(x) == "cuda"
    heading(f"GPU: 262,144 x 1024 float32 on {name}, CuPy {cp.__version__}")
    jobs = {
        "eilers": lambda x, a: sx.eilers(x).baseline,
        "spbcn": lambda x, a: sx.spbcn(x, a, diff_order=2).baseline,
        "asls": lambda x, a: sx.asls(x).baseline,
    }
    times = {method: on_gpu(partial(job, x, cp.asarray(a))) for method, job in jobs.items()}
    for method in ("eilers", "spbcn"):
        ratio(f"`{method}` / a device copy", times[method], on_gpu(x.copy), most=4)

    # cuSPARSE cannot converge in float32 at this lam. So it is checked in float64, and timed for
    # the mean number of our passes, on spectra that are already in its layout.
    checked = cusparse_asls(cp, cp.asarray(np.ascontiguousarray(few.T)), 1e6, 51).T.get()
    agree(np.median(np.abs(checked - sx.asls(few).baseline)), 0, 1e-4, few)
    passes = round(float(sx.asls(x).n_iter.mean()))
    theirs = on_gpu(partial(cusparse_asls, cp, cp.ascontiguousarray(x.T), 1e6, passes))
    ratio("cuSPARSE / `asls`", theirs, times["asls"], least=3)

    for method, job in jobs.items():
        overtakes = float("inf")
        for m in 4 ** np.arange(9, -1, -1):
            cpu, expected = timed(partial(job, X[:m], a[:m]), 0.2)
            gpu, found = timed(
                lambda m=m, job=job: job(cp.asarray(X[:m]), cp.asarray(a[:m])).get(), 0.2
            )
            agree(np.median(np.abs(found[:999] - expected[:999])), 0, 1e-4, few)
            if m == len(X):
                ratio(f"`{method}`, all CPU cores / GPU from host to host", cpu, gpu)
            if gpu >= cpu:
                break
            overtakes = m
        report(f"`{method}`, the GPU overtakes from host to host at", overtakes, " spectra")
