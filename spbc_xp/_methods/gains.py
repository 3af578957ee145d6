"""SPBCI's Z step: G = (W Wᵀ + lam C + shrink I)⁺ W, without an n by n matrix.

W is (g or 1, n, p), and so is G.
"""

from __future__ import annotations

from .._base.arrays import Array, arange, eye, matmul, namespace, without_autocast
from .._base.constants import constant
from .._smoothing.smoother import Engine, smooth


def shrunk_gains(w: Array, lam: Array, order: int, shrink: float, engine: Engine) -> Array:
    """G = M⁻¹W (I + WᵀM⁻¹W)⁻¹, where M⁻¹ = (lam C + shrink I)⁻¹ is a scaled smoother."""
    smoothed = smooth(w.mT, None, lam / shrink, order, engine) / shrink
    return namespace(w).linalg.solve(eye(w.shape[-1], w) + matmul(smoothed, w), smoothed).mT


def published_gains(w: Array, lam: Array, order: int) -> Array:
    """The least-norm G for shrink = 0.

    The penalty's null space N (constants, lines) costs nothing, so it serves as many analytes as
    it can. Only the others, which `rest` projects on, need curvature and feel lam.
    """
    xp, (n, p) = namespace(w), w.shape[-2:]
    null = constant(_null_space, w, n, order)
    overlap = matmul(w.mT, null)
    with without_autocast(w):
        inverse = xp.linalg.pinv(overlap, rtol=10 * float(xp.finfo(w.dtype).eps))
    if p <= order:
        return matmul(null, inverse)

    def off_null(v: Array) -> Array:
        return v - matmul(null, matmul(null.T, v))

    rest = eye(p, w) - matmul(overlap, inverse)
    # C⁺ = D⁺ D⁺ᵀ, and the pseudo-inverse of a difference is a running sum.
    half = off_null(matmul(w, rest))
    for _ in range(order):
        half = xp.cumulative_sum(half, axis=-2)[..., :-1, :]
    curved = half
    for _ in range(order):
        curved = -xp.cumulative_sum(curved, axis=-2, include_initial=True)
    stiffness = matmul(half.mT, half)
    # Outside `rest` the matrix may be anything; this keeps it as well conditioned as inside.
    filler = xp.linalg.trace(stiffness)[..., None, None] * (eye(p, w) - rest)
    matrix = lam[:, None, None] * eye(p, w) + stiffness + filler
    curved = matmul(off_null(curved), xp.linalg.solve(matrix, xp.broadcast_to(rest, matrix.shape)))
    return curved + matmul(null, matmul(inverse, eye(p, w) - matmul(w.mT, curved)))


def _null_space(like: Array, n: int, order: int) -> Array:
    xp = namespace(like)
    line = (arange(n, like) - (n - 1) / 2) * (12 / (n * (n * n - 1.0))) ** 0.5
    return xp.stack([xp.full_like(line, n**-0.5), line][:order], axis=1)
