"""Running the CUDA kernels. Results and scratch come from the caller's own library."""

from __future__ import annotations

from typing import cast

from ..._base.arrays import is_cupy, is_torch, namespace
from ..._base.protocols import Array
from ..._mathematics.problem import Load, Outcome, Reweighting, Solution, System
from ..precision import kernel_dtypes
from . import driver
from .driver import WARP
from .source import source

#: The scratch stays below this, unless a single block of very long spectra needs more.
SCRATCH_BYTES = 2**30
_FACTORS = 12  # the size of `Factor` in kernels.cu


def solve(system: System, load: Load, workers: int = 0) -> Solution:
    weights, lam = system.weights, _contiguous(system.penalty.lam)
    if not system.is_shared and load.low_rank is not None:
        load = load.explicit(weights)
    x, are_spectra = load.values, int(load.are_spectra and weights is not None)
    code = source(*kernel_dtypes(x), system.penalty.order)
    g, _, n = sizes = lam.shape[0], *x.shape[1:]
    out = _empty(x, sizes)
    if not system.is_shared:
        blocks, scratch = _scratch(x, g, slots=3)
        inputs = *_input(x), *_input(weights), lam, are_spectra
        driver.start(code, "solve_each", blocks, x, *sizes, *inputs, out, scratch)
        return Solution(out)
    factors = _empty(x, (g, n, _FACTORS), kernel_dtypes(x)[1])
    driver.start(code, "factor", -(-g // WARP), x, g, n, *_input(weights), lam, factors)
    terms = load.low_rank
    scores, loadings = map(_contiguous, terms) if terms else (None, None)
    low_rank = 0 if scores is None else scores.shape[1], scores, loadings
    blocks, scratch = _scratch(x, g, slots=1)
    shared = *_input(x), factors, are_spectra, *low_rank
    driver.start(code, "solve_shared", blocks, x, *sizes, *shared, out, scratch)
    return Solution(out)


def reweight(system: System, x: Array, loop: Reweighting, workers: int = 0) -> Outcome:
    code, lam = source(*kernel_dtypes(x), system.penalty.order, loop.rule), system.penalty.lam
    sizes = lam.shape[0], *x.shape[1:]
    status = _empty(x, sizes[:2], "int32"), _empty(x, sizes[:2], "bool")
    results = Outcome(_empty(x, sizes), *status, _empty(x, sizes) if loop.keeps_weights else None)
    blocks, scratch = _scratch(x, sizes[0], slots=5)
    inputs = *_input(x), *_input(system.weights), _contiguous(lam)
    settings = loop.max_iter, loop.tol, loop.p, loop.k
    driver.start(code, "reweight", blocks, x, *sizes, *inputs, *settings, *results, scratch)
    return results


def _empty(like: Array, shape: tuple[int, ...], dtype: str | None = None) -> Array:
    xp = namespace(like)
    return xp.empty(shape, dtype=getattr(xp, dtype) if dtype else like.dtype, device=like.device)


def _contiguous(array: Array) -> Array:
    if is_torch(array):
        return array.resolve_neg().contiguous()
    assert is_cupy(array)
    return cast(Array, array if array.flags.c_contiguous else array.copy(order="C"))


def _input(array: Array | None) -> tuple[Array | None, int, int]:
    if array is None:
        return None, 0, 0
    g, m, n = array.shape
    return _contiguous(array), m * n if g > 1 else 0, n if m > 1 else 0


def _scratch(x: Array, lams: int, slots: int) -> tuple[int, Array]:
    (_, m, n), work = x.shape, kernel_dtypes(x)[1]
    per_block = slots * n * min(WARP, m)
    affordable = SCRATCH_BYTES // (per_block * (4 if work == "float32" else 8))
    blocks = max(1, min(lams * -(-m // WARP), affordable))
    return blocks, _empty(x, (blocks * per_block,), work)
