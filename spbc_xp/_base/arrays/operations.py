"""Array operations whose standard form is slow, or cannot be traced, in one of the libraries."""

from __future__ import annotations

import contextlib
import math
import os
import sys
from typing import cast

import numpy as np

from ..protocols import Array
from . import (
    device,
    devices,
    is_cupy,
    is_jax,
    is_readable,
    is_torch,
    is_traced,
    namespace,
    to_numpy,
)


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


def clipped(x: Array, low: float, high: float) -> Array:
    """The compatibility layer's `clip` assigns through a mask, which waits for a GPU."""
    if is_torch(x) or is_cupy(x):
        return cast(Array, x.clip(low, high))
    return namespace(x).clip(x, low, high)


def finite(x: Array) -> Array:
    """`isfinite`, which in torch is four launches."""
    return cast(Array, x.abs() < math.inf) if is_torch(x) else namespace(x).isfinite(x)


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


def matmul(a: Array, b: Array) -> Array:
    """`a @ b`, shielded from autocast and from TF32."""
    if type(a) is np.ndarray:
        return cast(Array, a @ b)
    if is_jax(a):
        return cast(Array, sys.modules["jax"].numpy.matmul(a, b, precision="highest"))
    xp = namespace(a)
    with without_autocast(a):
        if a.dtype != xp.float32 or not _may_round_float32(a):
            return a @ b
        # The setting belongs to the whole process, and is not ours to change even for a moment.
        return xp.astype(xp.astype(a, xp.float64) @ xp.astype(b, xp.float64), xp.float32)


def gram_matrix(x: Array, of_rows: bool) -> Array:
    """X Xᵀ or XᵀX, without a derivative. Only NumPy sees the symmetry, which halves the work."""
    values = cast(Array, to_numpy(x)) if is_readable(x) else x
    gram = matmul(values, values.T) if of_rows else matmul(values.T, values)
    return gram if values is x else namespace(x).asarray(gram, device=device(x))


def _may_round_float32(x: Array) -> bool:
    if is_cupy(x):
        return os.environ.get("CUPY_TF32", "0") != "0"
    if not is_torch(x) or x.device.type not in ("cpu", "cuda"):
        return False
    if is_traced(x):  # the program may run under another setting
        return x.is_cuda
    backends = sys.modules["torch"].backends
    products = backends.cuda.matmul if x.is_cuda else backends.mkldnn.matmul
    return products.fp32_precision not in ("ieee", "none")


def vecdot(a: Array, b: Array) -> Array:
    """Along the last axis. The libraries' own may go by way of a rounded matrix product."""
    xp = namespace(a)
    return xp.vecdot(a, b) if type(a) is np.ndarray else xp.sum(a * b, axis=-1)


def solve_square(matrix: Array, sides: Array) -> Array:
    """`linalg.solve`. torch's would wait for a GPU, to learn whether the matrix was singular."""
    if is_torch(matrix) and devices.is_on_gpu(matrix):
        # With one axis fewer, torch could take the sides for a batch of vectors.
        sides = sides[(None,) * (matrix.ndim - sides.ndim)]
        return cast(Array, sys.modules["torch"].linalg.solve_ex(matrix, sides).result)
    if is_cupy(matrix) and matrix.shape[:-2] != sides.shape[:-2]:  # which CuPy does not broadcast
        xp, n = namespace(matrix), matrix.shape[-1]
        if matrix.ndim == 2:  # one factorisation serves all
            columns = moved_axis(sides, -2, 0)
            solved = xp.linalg.solve(matrix, xp.reshape(columns, (n, -1)))
            return moved_axis(xp.reshape(solved, columns.shape), 0, -2)
        batch = np.broadcast_shapes(matrix.shape[:-2], sides.shape[:-2])
        matrix, sides = (xp.broadcast_to(a, (*batch, *a.shape[-2:])) for a in (matrix, sides))
    return namespace(matrix).linalg.solve(matrix, sides)


def without_autocast(x: Array) -> contextlib.AbstractContextManager[object]:
    if is_torch(x) and x.device.type != "meta":
        import torch

        return torch.autocast(x.device.type, enabled=False)
    return contextlib.nullcontext()
