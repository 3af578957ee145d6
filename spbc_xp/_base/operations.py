"""Array operations whose standard form is slow, or cannot be traced, in one of the libraries."""

from __future__ import annotations

import sys
from typing import cast

import numpy as np

from .arrays import device, is_torch, namespace
from .protocols import Array


def copied(x: Array) -> Array:
    """For an array that leaves the library, and may be one of the cached constants."""
    return cast(Array, x.clone()) if is_torch(x) else namespace(x).asarray(x, copy=True)


def reshaped(x: Array, shape: tuple[int, ...]) -> Array:
    """NumPy's method takes a third of the time of its function."""
    return x.reshape(shape) if type(x) is np.ndarray else namespace(x).reshape(x, shape)


def moved_axis(x: Array, source: int, destination: int) -> Array:
    """`moveaxis`, for which torch's vmap has no rule."""
    axes = list(range(x.ndim))
    axes.insert(destination % x.ndim, axes.pop(source))
    return namespace(x).permute_dims(x, tuple(axes))


def unstacked(x: Array) -> tuple[Array, ...]:
    """Along the first axis. For torch, the compatibility layer's `unstack` uses `moveaxis`."""
    if type(x) is np.ndarray:  # several times as fast
        return tuple(x)
    return x.unbind() if is_torch(x) else namespace(x).unstack(x)


def running_sum(x: Array) -> Array:
    """Of a vector. Under torch's compiler, the compatibility layer's function gives a warning."""
    return x.cumsum(0) if is_torch(x) else namespace(x).cumulative_sum(x, axis=0)


def arange(count: int, like: Array) -> Array:
    return namespace(like).arange(count, dtype=like.dtype, device=device(like))


def eye(size: int, like: Array) -> Array:
    """For torch, the compatibility layer's writes in place, which ONNX export cannot follow."""
    if is_torch(like):
        return cast(Array, sys.modules["torch"].eye(size, dtype=like.dtype, device=like.device))
    return namespace(like).eye(size, dtype=like.dtype, device=device(like))


def zeros(shape: tuple[int, ...], like: Array) -> Array:
    return namespace(like).zeros(shape, dtype=like.dtype, device=device(like))
