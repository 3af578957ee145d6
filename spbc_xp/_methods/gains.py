"""SPBCI's Z step: G = (W Wᵀ + lam C + shrink I)⁺ W, without an n by n matrix.

W is (g or 1, n, p), and so is G.
"""

from __future__ import annotations

from .._base.arrays import eye, namespace, widened, zeros
from .._base.products import matmul, solve_square, without_autocast
from .._base.protocols import Array
from .._mathematics.penalty import places
from .._mathematics.problem import Penalty
from .smoother import Smoother


def shrunk_gains(w: Array, smoother: Smoother, shrink: float) -> Array:
    """G = M⁻¹W (I + WᵀM⁻¹W)⁻¹, where M⁻¹ = (lam C + shrink I)⁻¹ is a scaled smoother."""
    smoothed = smoother.scaled(1 / shrink).smooth(w.mT) / shrink
    return solve_square(eye(w.shape[-1], w) + matmul(smoothed, w), smoothed).mT


def published_gains(w: Array, smoother: Smoother) -> Array:
    """The least-norm G for shrink = 0."""
    layout, penalty = smoother.layout, smoother.system(None).map(widened).penalty
    gains = _least_norm_gains(layout.in_order(widened(w).mT).mT, penalty)
    return namespace(w).astype(layout.as_given(gains.mT).mT, w.dtype)


def _least_norm_gains(w: Array, penalty: Penalty) -> Array:
    """The penalty's null space N (constants, lines) costs nothing, so it serves as many analytes as
    it can. Only the others, which `rest` projects on, need curvature and feel lam.
    """
    xp, (n, p), order = namespace(w), w.shape[-2:], penalty.order
    null = _null_space(penalty, n)
    overlap = matmul(w.mT, null)
    with without_autocast(w):
        inverse = xp.linalg.pinv(overlap, rtol=10 * float(xp.finfo(w.dtype).eps))
    if p <= penalty.null_rank:
        return matmul(null, inverse)

    def off_null(v: Array) -> Array:
        return v - matmul(null, matmul(null.T, v))

    rest = eye(p, w) - matmul(overlap, inverse)
    # C⁺ is a running sum for each order, the flexibility, and those sums again.
    steps = 1.0 if penalty.steps is None else penalty.steps.mT[:, 1:, :]
    moments = xp.cumulative_sum(off_null(matmul(w, rest)), axis=-2)[..., :-1, :]
    if order == 2:
        moments = xp.cumulative_sum(moments * steps, axis=-2)[..., :-1, :]
    flexibility = penalty.flexibility
    bends = moments if flexibility is None else moments * flexibility.mT[:, order:, :]
    curved = -xp.cumulative_sum(bends, axis=-2, include_initial=True)
    if order == 2:
        curved = -xp.cumulative_sum(curved * steps, axis=-2, include_initial=True)
    stiffness = matmul(moments.mT, bends)
    # Outside `rest` the matrix may be anything; this keeps it as well conditioned as inside.
    filler = xp.linalg.trace(stiffness)[..., None, None] * (eye(p, w) - rest)
    matrix = penalty.lam * eye(p, w) + stiffness + filler
    curved = matmul(off_null(curved), solve_square(matrix, xp.broadcast_to(rest, matrix.shape)))
    return curved + matmul(null, matmul(inverse, eye(p, w) - matmul(w.mT, curved)))


def _null_space(penalty: Penalty, n: int) -> Array:
    """An orthonormal basis, as columns."""
    xp, like, columns = namespace(penalty.lam), penalty.lam, []
    t = places(penalty.steps, n, like)
    for piece in penalty.pieces(n):
        line = t[piece] - xp.mean(t[piece])
        for shape in (xp.ones_like(line), line)[: penalty.order]:
            unit = shape / xp.linalg.vector_norm(shape)
            before, after = zeros((piece.start,), like), zeros((n - piece.stop,), like)
            columns.append(xp.concat([before, unit, after]))
    return xp.stack(columns, axis=1)
