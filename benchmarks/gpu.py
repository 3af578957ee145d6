"""The CUDA kernels against a device copy and cuSPARSE. It needs no network and no data files."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import spbc_xp as sx

from .cusparse import PentadiagonalAsls
from .harness import agree, heading, ratio, report, timed

SPECTRA, CHANNELS = 65_536, 1024
JOBS = {
    "eilers": lambda x, a: sx.eilers(x).baseline,
    "spbcn": lambda x, a: sx.spbcn(x, a, diff_order=2).baseline,
    "asls": lambda x, a: sx.asls(x).baseline,
}
#: So many calls are queued before each wait, as in a training loop.
QUEUED = 10


def on_gpu(job: Callable[[], Any], wait: Callable[[], Any]) -> float:
    def several() -> None:
        for _ in range(QUEUED):
            job()
        wait()

    return timed(several)[0] / QUEUED


def beside_a_copy(
    X: Any, a: Any, put: Callable[[Any], Any], copy: Callable[[Any], Any], wait: Callable[[], Any]
) -> None:
    x, analytes, lams = put(X), put(a), np.logspace(1, 8, 32)
    assert sx.which_engine(x) == "cuda"
    smooth, sweep = partial(sx.eilers, x), partial(sx.spbcn, x, analytes, lam=lams, diff_order=2)
    expected = sx.eilers(X[:64]).baseline, sx.spbcn(X, a, lam=lams[-1], diff_order=2).baseline[:64]
    labels = "`eilers`", "`spbcn`, 32 lambdas"
    for label, job, wanted in zip(labels, (smooth, sweep), expected, strict=True):
        z = job().baseline
        agree(z.reshape(-1, *X.shape)[-1, :64].tolist(), wanted, 1e-4, X)
        times = on_gpu(job, wait), on_gpu(partial(copy, z), wait)
        ratio(f"{label} / a device copy of the output", *times, most=2)


def beside_cusparse(cp: Any, X: Any) -> None:
    # cuSPARSE cannot converge in float32 at this lam. So it is checked in float64, and timed for
    # the mean number of our passes, on spectra that are already in its layout.
    few, x, wait = X[:256].astype(float), cp.asarray(X), cp.cuda.Device().synchronize
    with PentadiagonalAsls(cp, cp.asarray(np.ascontiguousarray(few.T)), 1e6) as peer:
        theirs = peer.run(51).T.get()
    fit = sx.asls(x)
    agree(fit.baseline[:256].get(), theirs, 1e-3, few)
    passes = round(float(fit.n_iter.mean()))
    with PentadiagonalAsls(cp, cp.ascontiguousarray(x.T), 1e6) as peer:
        times = on_gpu(partial(peer.run, passes), wait), on_gpu(partial(sx.asls, x), wait)
    ratio(f"cuSPARSE / `asls`, {passes} passes", *times, least=10)


def from_host_to_host(cp: Any, X: Any, a: Any) -> None:
    for method, job in JOBS.items():
        overtakes = float("inf")
        for m in 4 ** np.arange(8, -1, -1):
            cpu, expected = timed(partial(job, X[:m], a[:m]), 0.2)
            gpu, found = timed(
                lambda m=m, job=job: job(cp.asarray(X[:m]), cp.asarray(a[:m])).get(), 0.2
            )
            agree(found[:999], expected[:999], 1e-3, X[:999])
            if m == len(X):
                ratio(f"`{method}`, all CPU cores / GPU from host to host", cpu, gpu)
            if gpu >= cpu:
                break
            overtakes = m
        report(f"`{method}`, the GPU overtakes from host to host at", overtakes, " spectra")


def in_a_graph(torch: Any, X: Any) -> None:
    def step(x: Any) -> Any:
        return torch.autograd.grad(sx.asls(x).corrected.square().sum(), x)[0]

    x, side = torch.tensor(X, device="cuda", requires_grad=True), torch.cuda.Stream()
    side.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):
        step(x)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        gradient = step(x)
    seconds = on_gpu(graph.replay, torch.cuda.synchronize)
    # A weight that rounding has flipped changes the gradient near it.
    expected = step(torch.tensor(X, requires_grad=True))
    agree((gradient.cpu() - expected).abs().median(), 0, 1e-4, expected)
    label = f"`asls` on {len(X)} spectra, forward and backward, in a CUDA graph"
    report(label, 1e3 * seconds, " ms", most=0.3)


def with_cupy(X: Any, a: Any) -> None:
    import cupy as cp

    name = cp.cuda.runtime.getDeviceProperties(0)["name"].decode()
    heading(f"CuPy {cp.__version__} on {name}: {len(X):,} x {CHANNELS} float32")
    beside_a_copy(X, a, cp.asarray, cp.copy, cp.cuda.Device().synchronize)
    beside_cusparse(cp, X)
    from_host_to_host(cp, X, a)
    cp.get_default_memory_pool().free_all_blocks()


def with_torch(X: Any, a: Any) -> None:
    import torch

    name = torch.cuda.get_device_name()
    heading(f"torch {torch.__version__} on {name}: {len(X):,} x {CHANNELS} float32")
    beside_a_copy(X, a, partial(torch.tensor, device="cuda"), torch.clone, torch.cuda.synchronize)
    in_a_graph(torch, X[:256])


def has_gpu(library: str) -> bool:
    try:
        return bool(importlib.import_module(library).cuda.is_available())
    except (ImportError, RuntimeError):
        return False


def run() -> None:
    for library, section in (("cupy", with_cupy), ("torch", with_torch)):
        if has_gpu(library):
            data = sx.datasets.simulate(SPECTRA, CHANNELS)
            section(data.spectra.astype("f4"), data.analytes["a"].astype("f4"))
        else:
            print(f"\n### {library} on a GPU\n\nNot measured: it found no CUDA device.")
