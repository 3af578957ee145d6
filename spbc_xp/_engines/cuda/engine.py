"""The CUDA engine for CuPy and torch. Results come from the caller's library, on its stream."""

from __future__ import annotations

from typing import cast

from ..._base.arrays import devices, is_cupy, is_torch, namespace
from ..._base.protocols import Array
from ..._mathematics.problem import Outcome, Reweighting, RightHandSide, Solution, System
from ..portable import engine as portable
from ..portable.reweight import loop_on
from ..precision import stored_dtype
from .launch import Launcher, features_of, fuses, shares
from .readiness import NOT_NVIDIA, Kernel, Place, kernel_for, warn_of_fallback
from .variant import Features

#: `project` reads the spectra for each column of scores. Past this many, a copy is cheaper.
_MOST_SCORES = 8


def name(system: System, x: Array, task: RightHandSide | Reweighting) -> str:
    return "cuda"


def supports(system: System, x: Array, task: RightHandSide | Reweighting) -> bool:
    return _kernel(x, features_of(system, task, stored_dtype(x))) is not None


def solve(system: System, rhs: RightHandSide, workers: int = 0) -> Solution:
    x = rhs.values
    launcher = _launcher(x, features_of(system, rhs, stored_dtype(x)))
    shape = system.penalty.lam.shape[0], *x.shape[1:]
    out = Solution(_empty(x, shape), None if rhs.kinks is None else _empty(x, shape))
    rhs = rhs.map(lambda array: _plain(array, x))
    if rhs.low_rank is not None:
        rhs.low_rank = _plain(rhs.low_rank[0], x), _plain(rhs.low_rank[1], x)
    launcher.solve(system.map(lambda array: _plain(array, x)), rhs, out)
    return out


def reweight(system: System, x: Array, loop: Reweighting, workers: int = 0) -> Outcome:
    if not fuses(loop):
        return loop_on(_solve_somehow, system, x, loop, differentiable=False)
    launcher = _launcher(x, features_of(system, loop, stored_dtype(x)))
    shape = system.penalty.lam.shape[0], *x.shape[1:]
    status = _empty(x, shape[:2], "int32"), _empty(x, shape[:2], "bool")
    out = Outcome(_empty(x, shape), *status, _empty(x, shape) if loop.keeps_weights else None)
    launcher.reweight(system.map(lambda array: _plain(array, x)), _plain(x, x), loop, out)
    return out


def _solve_somehow(system: System, rhs: RightHandSide) -> Solution:
    """A pass with one matrix for all spectra takes another kernel than the one that was checked."""
    return solve(system, rhs) if supports(system, rhs.values, rhs) else portable.solve(system, rhs)


def can_screen(x: Array, rank: int) -> bool:
    """Whether the next two can take these (m, n) spectra. They skip channels of weight 0."""
    return rank <= _MOST_SCORES and _kernel(x, Features("project", stored_dtype(x))) is not None


def finite_rows(x: Array, weights: Array | None) -> Array:
    launcher = _launcher(x, Features("project", stored_dtype(x)))
    finite = _empty(x, x.shape[:1], "bool")
    launcher.project(_plain(x, x), weights, None, finite, None)
    return finite


def project(scores: Array, x: Array, weights: Array | None) -> Array:
    """scoresᵀ x over the finite rows, without the cleaned copy of x that a product would need."""
    launcher, (m, n) = _launcher(x, Features("project", stored_dtype(x))), x.shape
    rank = scores.shape[1]
    sums = _empty(x, (shares(launcher.gpu, m, rank)[0], rank, n))
    launcher.project(_plain(x, x), weights, _plain(scores, x), _empty(x, (m,), "bool"), sums)
    return namespace(x).sum(sums, axis=0)


def _kernel(x: Array, features: Features) -> Kernel | None:
    ordinal = devices.cuda_ordinal(x)
    if ordinal is not None:
        place = Place(ordinal, is_cupy(x), devices.is_capturing(x))
        return kernel_for(place, features, x.shape[-1])
    if devices.is_on_gpu(x):
        warn_of_fallback(NOT_NVIDIA)
    return None


def _launcher(x: Array, features: Features) -> Launcher:
    kernel = _kernel(x, features)
    assert kernel is not None
    return Launcher(*kernel, devices.current_stream(x), _locate)


def _locate(array: Array) -> tuple[int, tuple[int, ...]]:
    # A bare address is safe: both allocators reuse memory in the order of this stream.
    if is_torch(array):
        return array.data_ptr(), array.stride()
    assert is_cupy(array)
    return array.data.ptr, tuple(stride // array.itemsize for stride in array.strides)


def _empty(like: Array, shape: tuple[int, ...], dtype: str | None = None) -> Array:
    xp = namespace(like)
    return xp.empty(shape, dtype=getattr(xp, dtype) if dtype else like.dtype, device=like.device)


def _plain(array: Array, like: Array) -> Array:
    """As a kernel must have it, since a kernel checks nothing. Slices of rows need no copy."""
    if is_torch(array):
        assert is_torch(like)
        tensor = array.resolve_neg().to(like.device, like.dtype)
        return tensor if tensor.shape[-1] == 1 or tensor.stride(-1) == 1 else tensor.contiguous()
    assert is_cupy(array)
    size = array.itemsize
    is_aligned = all(stride % size == 0 for stride in array.strides)
    is_plain = is_aligned and (array.shape[-1] == 1 or array.strides[-1] == size)
    return cast(Array, array.astype(like.dtype, order="K" if is_plain else "C", copy=not is_plain))
