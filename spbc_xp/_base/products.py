"""Products and small solves at full precision, whatever the library has been told to prefer."""

from __future__ import annotations

import contextlib
import os
import sys
from typing import cast

import numpy as np

from . import devices
from .arrays import is_cupy, is_jax, is_torch, is_traced, namespace
from .protocols import Array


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
    return namespace(matrix).linalg.solve(matrix, sides)


def without_autocast(x: Array) -> contextlib.AbstractContextManager[object]:
    if is_torch(x) and x.device.type != "meta":
        import torch

        return torch.autocast(x.device.type, enabled=False)
    return contextlib.nullcontext()
