"""G = (W Wᵀ + lam C)⁺ W, for Step 4 of SPBCI, without an n by n matrix.

W is (g or 1, n, p), and so is G. The matrix is singular whenever p is small.
"""

from __future__ import annotations

from .._base.arrays import namespace, stop_gradient
from .._base.arrays.operations import eye, matmul, solve_square, without_autocast, zeros
from .._base.protocols import Array
from .linalg import magnitude
from .penalty import places
from .problem import Penalty


def least_norm_gains(w: Array, penalty: Penalty) -> Array:
    """The penalty's null space N (constants, lines) costs nothing, so it serves as many analytes as
    it can. Only the others, which `rest` projects on, need curvature and feel lam.
    """
    xp, (n, p), order = namespace(w), w.shape[-2:], penalty.order
    null = _null_space(penalty, n)
    if p <= penalty.null_rank:
        return matmul(null, _pseudoinverse(matmul(w.mT, null)))
    # Rounding in `rest` would let a very large analyte swamp the others. So each is scaled down
    # until it matches the penalty, and its share of lam with it.
    excess = stop_gradient(magnitude(w, axis=-2) / xp.sqrt(penalty.lam))
    excess = xp.where(excess > 1, excess, 1.0)
    w, lams = w / excess, penalty.lam / excess**2 * eye(p, w)
    overlap = matmul(w.mT, null)
    inverse = _pseudoinverse(overlap)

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
    filler = (penalty.lam + xp.linalg.trace(stiffness)[..., None, None]) * (eye(p, w) - rest)
    mix = solve_square(matmul(rest, matmul(lams, rest)) + stiffness + filler, rest)
    curved = matmul(off_null(curved), mix)
    left_over = eye(p, w) - matmul(w.mT, curved) - matmul(lams, mix)
    return (curved + matmul(null, matmul(inverse, left_over))) / excess


def _pseudoinverse(matrices: Array) -> Array:
    xp = namespace(matrices)
    with without_autocast(matrices):
        return xp.linalg.pinv(matrices, rtol=10 * float(xp.finfo(matrices.dtype).eps))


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
