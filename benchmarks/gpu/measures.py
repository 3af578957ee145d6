"""What the stages time, in float32. As a program, this takes a measure and a library."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

import spbc_xp as sx
from spbc_xp._base.arrays import to_numpy
from spbc_xp._engines.cuda import drivers, pieces, self_check
from spbc_xp._engines.cuda.variant import Features, variant_for
from spbc_xp._mathematics.auto.weights import NEWEST
from spbc_xp._mathematics.unpenalised import Automatic, Opening, Polynomial, Snip

from ..harness import agree, ratio, report, timed
from .cusparse import PentadiagonalAsls
from .libraries import CHANNELS, IS_REHEARSAL, OPENERS, Library

METHODS = "eilers", "asls", "arpls", "aspls", "modpoly", "imodpoly", "snip", "mor", "auto"
#: So many calls are queued before each wait, as in a training loop.
_QUEUED = 1 if IS_REHEARSAL else 10
_BUDGET = 0.2
_SMALL, _LARGE, _DIFFERENT, _COMPARED = 256, 4096, 4096, 4


@cache
def _simulated() -> sx.datasets.Dataset:
    return sx.datasets.simulate(_DIFFERENT, CHANNELS)


def _batch(m: int) -> tuple[np.ndarray, np.ndarray]:
    data, rows = _simulated(), np.arange(m) % _DIFFERENT
    return data.spectra.astype("f4")[rows], data.analytes["a"].astype("f4")[rows]


def _seconds(library: Library, job: Callable[[], Any]) -> float:
    def several() -> None:
        for _ in range(_QUEUED - 1):
            job()
        library.wait(job())

    return timed(several, _BUDGET, least_runs=2)[0] / _QUEUED


def _in_kernel(library: Library, name: str, x: Any, **options: Any) -> Callable[..., Any]:
    """From the spectra, and any analytes, to the baselines."""
    if (engine := sx.which_engine(x, method=name)) != "cuda":
        raise AssertionError(f"{name} would be timed on the {engine} path, and not in a kernel")
    return library.compiled(lambda *given: getattr(sx, name)(*given, **options).baseline)


def _agree_mostly(found: Any, expected: Any, scale: Any, tolerance: float = 1e-3) -> None:
    """Rounding can send a float32 loop down another path, in some spectra and channels."""
    agree(np.median(np.abs(to_numpy(found) - to_numpy(expected))), 0, tolerance, to_numpy(scale))


def _beside_a_copy(library: Library, name: str, lams: int) -> None:
    X, a = _batch(library.spectra_that_fit(4 * lams + 4))
    given = (X, a)[: 1 + (name == "spbcn")]
    sweep, on_gpu = (
        np.logspace(1, 8, lams) if lams > 1 else np.array([1e4]),
        [*map(library.put, given)],
    )
    job = partial(_in_kernel(library, name, on_gpu[0], lam=sweep, diff_order=2), *on_gpu)
    z, expected = job(), getattr(sx, name)(*given, lam=sweep[-1], diff_order=2).baseline
    agree(to_numpy(z[-1, -64:]), expected[-64:], 1e-4, X)
    copy = partial(library.copy, z)
    label = f"`{name}`, {len(X):,} spectra and {lams} lam(s) / a device copy of the output"
    ratio(label, _seconds(library, job), _seconds(library, copy), most=2)


def kernels(library: Library) -> None:
    _beside_a_copy(library, "eilers", 1)
    _beside_a_copy(library, "spbcn", 32)
    X = _batch(min(library.spectra_that_fit(8), _LARGE))[0]
    x, few = library.put(X), X[:_COMPARED]
    for name in METHODS:
        job = partial(_in_kernel(library, name, x), x)
        expected = getattr(sx, name)(few.astype(float), engine="portable").baseline
        _agree_mostly(job()[:_COMPARED], expected, few)
        report(f"`{name}`, {len(X):,} spectra", 1e3 * _seconds(library, job), " ms")
    if library.name.startswith("JAX"):
        _jax_gradient(library)


def _jax_gradient(library: Library) -> None:
    import jax

    X = _batch(_SMALL)[0]
    step = jax.jit(jax.grad(lambda x: (sx.asls(x).corrected ** 2).sum()))
    job, expected = partial(step, library.put(X)), step(jax.device_put(X, jax.devices("cpu")[0]))
    _agree_mostly(job(), expected, expected)
    report(f"`asls`, {len(X)} spectra, forward and backward", 1e3 * _seconds(library, job), " ms")


def cusparse(library: Library) -> None:
    import cupy as cp

    # cuSPARSE cannot converge in float32 at this lam. So it is checked in float64, and timed for
    # the mean number of our passes, on spectra that are already in its layout.
    X = _batch(library.spectra_that_fit(20))[0]
    few, x = X[:_SMALL].astype(float), cp.asarray(X)
    ours = partial(_in_kernel(library, "asls", x), x)
    with PentadiagonalAsls(cp, cp.asarray(np.ascontiguousarray(few.T)), 1e6) as peer:
        agree(ours()[:_SMALL].get(), peer.run(51).T.get(), 1e-3, few)
    passes = round(float(sx.asls(x).n_iter.mean()))
    with PentadiagonalAsls(cp, cp.ascontiguousarray(x.T), 1e6) as peer:
        theirs = _seconds(library, partial(peer.run, passes))
    label = f"cuSPARSE / `asls`, {len(X):,} spectra and {passes} passes"
    ratio(label, theirs, _seconds(library, ours), least=10)


def graph(library: Library) -> None:
    import torch

    def step(x: Any, p: Any) -> Any:
        return torch.autograd.grad(sx.asls(x, p=p).corrected.square().sum(), x)[0]

    X, side = _batch(_SMALL)[0], torch.cuda.Stream()
    x, expected = library.put(X).requires_grad_(), step(torch.tensor(X, requires_grad=True), 0.01)
    _in_kernel(library, "asls", x)
    for p, kind, most in (0.01, "", 0.3), (x.new_tensor(0.01), ", with a tensor p", None):
        side.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(side):
            step(x, p)
        recorded = torch.cuda.CUDAGraph()
        with torch.cuda.graph(recorded):
            gradient = step(x, p)
        seconds = _seconds(library, recorded.replay)
        _agree_mostly(gradient, expected, expected, 1e-4)
        label = f"`asls`, {len(X)} spectra, forward and backward, in a CUDA graph{kind}"
        report(label, 1e3 * seconds, " ms", most=most)


def layer(library: Library) -> None:
    import torch

    def step(module: Any, x: Any) -> Any:
        return torch.autograd.grad(module(x).square().sum(), (x, *module.parameters()))[0]

    X, eager = _batch(_SMALL)[0], sx.nn.BaselineCorrection("asls", learn_lam=True, learn_p=True)
    x, expected = library.put(X).requires_grad_(), step(eager, torch.tensor(X, requires_grad=True))
    _in_kernel(library, "asls", x)
    eager.to(x.device)
    for mode in ("eager", "default", "reduce-overhead"):
        module = eager if mode == "eager" else torch.compile(eager, mode=mode, fullgraph=True)
        seconds = _seconds(library, partial(step, module, x))
        _agree_mostly(step(module, x), expected, expected)
        label = f"A layer that learns lam and p, {len(X)} spectra, forward and backward, {mode}"
        report(label, 1e3 * seconds, " ms")


def cpu(library: Library) -> None:
    for name in METHODS:
        for m in sorted({min(library.spectra_that_fit(8), size) for size in (_SMALL, _LARGE)}):
            X = _batch(m)[0]
            run = _in_kernel(library, name, library.put(X))
            on_cpu, expected = timed(
                lambda X=X, name=name: getattr(sx, name)(X).baseline, _BUDGET, 2
            )
            on_gpu, found = timed(lambda X=X, run=run: to_numpy(run(library.put(X))), _BUDGET, 2)
            _agree_mostly(found, expected, X)
            if name in ("eilers", "asls"):  # which must agree in every channel
                agree(found[:999], expected[:999], 1e-3, X[:999])
            ratio(f"`{name}`, {m:,} spectra, all CPU cores / GPU from host to host", on_cpu, on_gpu)


def variants(library: Library) -> None:
    """For a sanitizer: every kernel with several warps, on memory that no pool rounds up."""
    gpu = drivers.reach(0, for_cupy=False)
    assert not isinstance(gpu, str), gpu
    general = {"is_uneven": True, "has_breaks": True}
    tasks = Polynomial(), Snip(), Opening(), Automatic(NEWEST)
    for features in (
        Features("solve", "float64", 2, has_kinks=True, **general),
        Features("solve_shared", "float32", 2),
        Features("reweight", "float32", 2, "airpls", **general),
        Features("reweight", "float32", 2, "aspls"),
        Features("project", "float32"),
        Features("basis", "float32"),
        *(pieces.features_of(task, "float32") for task in tasks),
    ):
        variant = variant_for(features, 1100, gpu.shared_limit)
        assert variant is not None
        print(f"{features.kernel} is within {self_check.verify(gpu, variant):.1e}")


def profiled(library: Library) -> None:
    """For a profiler. The last launch of each kernel counts: earlier ones are its check."""
    x = library.put(_batch(library.spectra_that_fit(8))[0])
    for name in ("eilers", "asls"):
        library.wait(_in_kernel(library, name, x)(x))


_MEASURES = kernels, cusparse, graph, layer, cpu, variants, profiled

if __name__ == "__main__":
    {measure.__name__: measure for measure in _MEASURES}[sys.argv[1]](OPENERS[sys.argv[2]]())
