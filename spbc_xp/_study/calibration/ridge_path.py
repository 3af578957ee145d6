"""The equations (A + αI) z = c, for many α, from one decomposition of each symmetric A.

The axes are b matrices, r values of α, t sides, and e unknowns.
"""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.arrays import is_cupy, is_numpy, namespace
from ..._base.arrays.operations import matmul, unstacked
from ..._base.protocols import Array

#: Room for LAPACK to work on so many columns at a time. By default it takes one, at half the speed.
_BLOCK = 16


class RidgePath(NamedTuple):
    log_determinants: Array  # (b, 1, r), of (A + αI) / α
    forms: Array  # (b, t, r): c·z
    mixed: Callable[[Array], Array]  # from (b, t, r) weights to the (b, t, e) weighted sums of z


def solve_path(matrices: Array, sides: Array, alphas: Array) -> RidgePath:
    """`sides` is (b or 1, t, e), and `alphas` (b, 1, r)."""
    found = None
    if is_numpy(matrices) and matrices.shape[1] > 1:
        found = by_tridiagonals(matrices, np.asarray(sides), np.asarray(alphas))
    return found or by_eigenvectors(matrices, sides, alphas)


def by_eigenvectors(matrices: Array, sides: Array, alphas: Array) -> RidgePath:
    xp = namespace(matrices)
    if is_cupy(matrices):  # which takes Jacobi's method for a batch, meant for small matrices
        pairs = zip(*map(xp.linalg.eigh, unstacked(matrices)), strict=True)
        values, vectors = (xp.stack(list(parts)) for parts in pairs)
    else:
        values, vectors = xp.linalg.eigh(matrices)
    projected = matmul(sides, vectors)
    inverses = 1 / (xp.where(values > 0, values, 0.0)[..., None] + alphas)
    return RidgePath(
        -xp.sum(xp.log(inverses * alphas), axis=1, keepdims=True),
        matmul(projected**2, inverses),
        lambda weights: matmul(projected * matmul(weights, inverses.mT), vectors.mT),
    )


@functools.cache
def _dsytrd() -> Callable[..., None]:
    """SciPy's own wrapper would keep Python's other threads waiting."""
    from numba.extending import get_cython_function_address

    address = get_cython_function_address("scipy.linalg.cython_lapack", "dsytrd")
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 10)(address)


def _reduced(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The reflectors, the diagonal, the values beside it and a 0, and the reflectors' factors."""
    e = len(matrix)
    packed, rows = np.array(matrix.T, float, order="F"), np.zeros((3 + _BLOCK, e))
    size, room, failed = (ctypes.byref(ctypes.c_int(value)) for value in (e, _BLOCK * e, 0))
    outputs = range(first := rows.ctypes.data, first + 4 * rows.strides[0], rows.strides[0])
    _dsytrd()(b"L", size, packed.ctypes.data, size, *outputs, room, failed)
    return packed, rows[0], rows[1], rows[2, :-1]


def by_tridiagonals(
    matrices: np.ndarray, sides: np.ndarray, alphas: np.ndarray
) -> RidgePath | None:
    """Only the first third of the work of `eigh`. None if rounding outweighs the least α."""
    from scipy.linalg import lapack

    (b, e, _), t, r = matrices.shape, sides.shape[1], alphas.shape[2]
    diagonals, couplings, reflectors = np.empty((b, r, e)), np.empty((b, r, e)), []
    for i, matrix in enumerate(matrices):
        packed, diagonals[i], couplings[i], factors = _reduced(matrix)
        reflectors.append((np.asfortranarray(packed[1:, :-1]), factors))

    def rotated(vectors: np.ndarray, transposed: str) -> np.ndarray:
        vectors = np.broadcast_to(vectors, (b, t, e)).copy()
        for own, pair in zip(vectors, reflectors, strict=True):
            own[:, 1:] = lapack.dormqr("L", transposed, *pair, own[:, 1:].T, t)[0].T
        return vectors

    # With no coupling at the joins, all b × r systems are one.
    projected = rotated(sides, "T")
    columns = np.broadcast_to(projected.transpose(1, 0, 2)[:, :, None], (t, b, r, e)).reshape(t, -1)
    diagonals += alphas.mT
    pivots, _, z, failed = lapack.dptsv(diagonals.ravel(), couplings.ravel()[:-1], columns.T)
    if failed:
        return None
    solutions = z.T.reshape(t, b, r, e).transpose(1, 0, 2, 3)
    return RidgePath(
        np.log(pivots.reshape(b, r, e) / alphas.mT).sum(axis=2)[:, None],
        (solutions @ projected[..., None])[..., 0],
        lambda weights: rotated((np.asarray(weights)[:, :, None] @ solutions)[:, :, 0], "N"),
    )
