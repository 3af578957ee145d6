"""Running the CUDA kernels. Results and scratch come from the caller's own library."""

from __future__ import annotations

from typing import Any

from ..._base.arrays import Array, is_torch, namespace
from ..contract import Reweight, Solve, precisions
from . import driver
from .driver import WARP
from .source import source

#: The scratch stays below this, unless a single block of very long spectra needs more.
SCRATCH_BYTES = 2**30
_FACTORS = 8  # the size of `Step` in kernels.cu


def solve(
    x: Array,
    weights: Array | None,
    lam: Array,
    task: Solve,
    deflate: tuple[Array, Array] | None = None,
) -> Array:
    code = source(*precisions(x), task.order)
    g, (_, m, n) = lam.shape[0], x.shape
    sizes = g, m, n
    out, lam = _empty(x, sizes), _contiguous(lam)
    weigh = int(task.weigh and weights is not None)
    if weights is not None and weights.shape[1] > 1:
        blocks, scratch = _scratch(x, g, slots=3)
        inputs = *_input(x), *_input(weights), lam, weigh
        driver.start(code, "solve_each", blocks, x, *sizes, *inputs, out, scratch)
        return out
    factors = _empty(x, (g, n, _FACTORS), precisions(x)[1])
    driver.start(code, "factor", -(-g // WARP), x, g, n, *_input(weights), lam, factors)
    low_rank = (deflate[0].shape[1], *map(_contiguous, deflate)) if deflate else (0, None, None)
    blocks, scratch = _scratch(x, g, slots=1)
    shared = *_input(x), factors, weigh, *low_rank
    driver.start(code, "solve_shared", blocks, x, *sizes, *shared, out, scratch)
    return out


def reweight(x: Array, start: Array | None, lam: Array, task: Reweight) -> tuple[Array, ...]:
    code = source(*precisions(x), task.order, task.rule)
    sizes = lam.shape[0], *x.shape[1:]
    results = _empty(x, sizes), _empty(x, sizes[:2], "int32"), _empty(x, sizes[:2], "bool")
    blocks, scratch = _scratch(x, sizes[0], slots=5)
    inputs = *_input(x), *_input(start), _contiguous(lam)
    settings = task.max_iter, task.tol, task.p, task.k, int(task.return_weights)
    driver.start(code, "reweight", blocks, x, *sizes, *inputs, *settings, *results, scratch)
    return results


def _empty(like: Array, shape: tuple[int, ...], dtype: str | None = None) -> Array:
    xp = namespace(like)
    return xp.empty(shape, dtype=getattr(xp, dtype) if dtype else like.dtype, device=like.device)


def _contiguous(array: Array) -> Array:
    if is_torch(array):
        return array.resolve_neg().contiguous()
    return array if array.flags.c_contiguous else array.copy(order="C")


def _input(array: Array | None) -> tuple[Any, int, int]:
    if array is None:
        return None, 0, 0
    g, m, n = array.shape
    return _contiguous(array), m * n if g > 1 else 0, n if m > 1 else 0


def _scratch(x: Array, lams: int, slots: int) -> tuple[int, Array]:
    (_, m, n), work = x.shape, precisions(x)[1]
    per_block = slots * n * min(WARP, m)
    affordable = SCRATCH_BYTES // (per_block * (4 if work == "float32" else 8))
    blocks = max(1, min(lams * -(-m // WARP), affordable))
    return blocks, _empty(x, (blocks * per_block,), work)
