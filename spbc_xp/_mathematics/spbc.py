"""Algorithms 1 and 2 of Andries and Nikzad-Langerodi.

X is (m, n). The paper's vectors a, w and r are matrices here, with a column for each of p analytes.
Its λ² is lam, and whatever depends on that is stacked over g values, in a leading axis.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias, TypeVar, cast

from .._base.arrays import namespace, stop_gradient
from .._base.arrays.operations import eye, matmul, moved_axis, solve_square, without_autocast, zeros
from .._base.frameworks.loops import repeat
from .._base.protocols import Array
from .linalg import Projection, magnitude, product_norm, projection, squared_norm, unless_vanishing
from .problem import Penalty, places
from .ridge import Ridge

#: From R to R (I + lam C)⁻¹. Given (A, Wᵀ) too, it smooths R − A Wᵀ without storing that.
Smooth: TypeAlias = Callable[[Array, tuple[Array, Array] | None], Array]
_Iterate = TypeVar("_Iterate", "SpbcnIterate", "SpbciIterate")
#: Rounding alone moves settled baselines by a few times that of R, and at a large lam by tens.
_ROUNDING, _MOST_ROUNDING = 4, 200


# Algorithm 1, SPBCN: minimise ‖X − Z − A Wᵀ‖² + lam ‖D Zᵀ‖²


class SpbcnIterate(NamedTuple):
    w: Array
    z: Array


def spbcn_w_step(b_on_a: Projection) -> Array:
    """Step 2: W = BᵀA (AᵀA)⁺."""
    return unless_vanishing(matmul(*b_on_a), b_on_a).mT


def spbcn_z_step(x: Array, a: Array, w: Array, smooth: Smooth) -> Array:
    """Steps 3 and 4: R = X − A Wᵀ, and Z = R (I + lam C)⁻¹."""
    if w.ndim == 2:  # one W for every lam
        return smooth(x[None, ...], (a, w.T))
    return smooth(x - matmul(a, w.mT), None)


def spbcn_loop(
    x: Array, a: Array, lam: Array, smooth: Smooth, max_iter: int
) -> Alternated[SpbcnIterate]:
    """The loop as printed. Its first pass is at the fixed point, so the two steps suffice."""
    xp, size = namespace(x), magnitude(x)
    rounding = float(xp.finfo(x.dtype).eps) * squared_norm(x / size)

    def after(z: Array) -> SpbcnIterate:
        b = x - z  # Step 1
        w = spbcn_w_step(projection(a, b))
        return SpbcnIterate(w, spbcn_z_step(x, a, w, smooth))

    def has_settled(old: SpbcnIterate, new: SpbcnIterate) -> Array:
        return cast(Array, squared_norm((new.z - old.z) / size) <= rounding)

    return _alternate(after(xp.zeros_like(lam)), lambda old: after(old.z), has_settled, max_iter)


# Algorithm 2, SPBCI: minimise ‖(X − Z) W − A‖² + τ² ‖W‖² + lam ‖D Zᵀ‖² + shrink ‖Z‖²
# The paper has shrink = 0. Z = R Gᵀ has rank p, so it and B = X − Z are never formed.


class SpbciIterate(NamedTuple):
    w: Array
    r: Array
    g: Array
    r_before: Array  # of the pass before, like the next
    g_before: Array


def spbci_residual(x: Array, a: Array, w: Array) -> Array:
    """Step 3: R = X W − A."""
    return matmul(x, w) - a


def spbci_baselines(r: Array, g: Array) -> Array:
    """Step 4: Z = R Gᵀ, with the gains G = (W Wᵀ + lam C + shrink I)⁺ W.

    G is that of `least_norm_gains`, or with shrink that of `shrunk_gains`.
    """
    g = moved_axis(g, -2, -1)
    return r * g if r.shape[-1] == 1 else matmul(r, g)


def least_norm_gains(w: Array, penalty: Penalty) -> Array:
    """G = (W Wᵀ + lam C)⁺ W, without an n by n matrix. W is (g or 1, n, p), and so is G.

    The penalty's null space N (constants, lines) costs nothing, so it serves as many analytes as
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


def shrunk_gains(w: Array, shrink: float, smooth: Smooth) -> Array:
    """G = M⁻¹W (I + WᵀM⁻¹W)⁻¹, with M = lam C + shrink I. `smooth` has lam/shrink for its lam."""
    smoothed = smooth(w.mT, None) / shrink
    return solve_square(eye(w.shape[-1], w) + matmul(smoothed, w), smoothed).mT


@dataclass
class Spbci:
    x: Array  # with zeros in the excluded channels
    a: Array
    ridge: Ridge
    penalty: Penalty
    gains: Callable[[Array], Array]  # from W to G
    excluded: Array | None  # (n,)

    def __post_init__(self) -> None:
        self.first_w = self.ridge.solve(self.a)[None, ...]  # Steps 1 and 2, with Z = 0

    def lagged_w_step(self, old: SpbciIterate) -> Array:
        """Steps 1 and 2 as the Supplement has them: (XᵀX + τ² I) W = XᵀA + BᵀZ W + ZᵀR.

        All on the right is from the pass before, so one factorisation of X serves every pass.
        """
        zw, lagged = matmul(old.r, matmul(old.g.mT, old.w)), None
        if old.w.shape[-1] > self.penalty.null_rank:  # with fewer analytes Z W = R exactly
            lagged = matmul(self._seen(old.g), matmul(old.r.mT, old.r - zw))
        return self.ridge.solve(self.a + zw, lagged)

    def exact_w_step(self, old: SpbciIterate) -> Array:
        """Steps 1 and 2 as printed, with the ridge: (BᵀB + τ² I) W = BᵀA, still from those factors.

        With c = GᵀW and e = Rᵀ(A − B W), it is the solve for (A + R c, −G e). That is linear in c
        and e, which leaves 2p equations.
        """
        xp, x, r, g = namespace(self.x), self.x, old.r, self._seen(old.g)
        parts = xp.concat([self.ridge.solve(r), self.ridge.solve(xp.zeros_like(r), -g)], axis=-1)
        residuals = xp.concat([r, xp.zeros_like(r)], axis=-1) - matmul(x, parts)
        matrix = xp.concat([matmul(g.mT, parts), matmul(r.mT, residuals)], axis=-2)
        first_r = spbci_residual(x, self.a, self.first_w)
        side = xp.concat([matmul(g.mT, self.first_w), -matmul(r.mT, first_r)], axis=-2)
        return self.first_w + matmul(parts, solve_square(eye(2 * r.shape[-1], x) - matrix, side))

    def z_step(self, w: Array, old: SpbciIterate | None = None) -> SpbciIterate:
        """Steps 3 and 4."""
        for_each_lam = 0 * self.penalty.lam
        w, r, g = (v + for_each_lam for v in (w, spbci_residual(self.x, self.a, w), self.gains(w)))
        return SpbciIterate(w, r, g, *((r, g) if old is None else (old.r, old.g)))

    def published_loop(self, passes: int) -> Alternated[SpbciIterate]:
        """Without shrink the iterates drift, so the caller says which to return."""
        xp = namespace(self.x)
        never = xp.zeros_like(self.penalty.lam[:, 0, 0], dtype=xp.bool)

        def improve(old: SpbciIterate) -> SpbciIterate:
            return self.z_step(self.lagged_w_step(old), old)

        last, count, _ = _alternate(self.z_step(self.first_w), improve, lambda *_: never, passes)
        return last, count, ~never

    def shrunk_loop(self, tol: float, max_iter: int) -> Alternated[SpbciIterate]:
        eps = float(namespace(self.a).finfo(self.a.dtype).eps)

        def improve(old: SpbciIterate) -> SpbciIterate:
            return self.z_step(self.exact_w_step(old), old)

        def has_settled(old: SpbciIterate, new: SpbciIterate) -> Array:
            step = _squared_distance(old.r, old.g, new)
            # R is a small difference of numbers the size of A, so it carries their rounding.
            rounding = eps**2 * product_norm(self.a, new.g)
            is_small = step <= tol**2 * product_norm(new.r, new.g) + _ROUNDING**2 * rounding
            # If two passes get no further than one, the movement is no longer progress.
            only_trembles = _squared_distance(old.r_before, old.g_before, new) < step
            return cast(Array, is_small | (only_trembles & (step <= _MOST_ROUNDING**2 * rounding)))

        return _alternate(self.z_step(self.first_w), improve, has_settled, max_iter)

    def _seen(self, g: Array) -> Array:
        return g if self.excluded is None else namespace(g).where(self.excluded[:, None], 0.0, g)


# "While not converged", for both

#: The last iterate, and for each lam its passes and whether it converged.
Alternated: TypeAlias = tuple[_Iterate, Array, Array]


class _Progress(NamedTuple):
    active: Array
    passes: Array
    iterate: tuple[Array, ...]


def _alternate(
    first: _Iterate,
    improve: Callable[[_Iterate], _Iterate],
    has_settled: Callable[[_Iterate, _Iterate], Array],
    max_iter: int,
) -> Alternated[_Iterate]:
    """Go on from the first pass, with every lam stopping by itself."""
    xp, kind = namespace(first.w), type(first)

    def step(state: _Progress) -> _Progress:
        old, moving = kind(*state.iterate), state.active[:, None, None]
        new = improve(old)
        kept = tuple(xp.where(moving, b, a) for a, b in zip(old, new, strict=True))
        passes = state.passes + xp.astype(state.active, xp.int32)  # Step 5
        return _Progress(state.active & ~has_settled(old, new), passes, kept)

    passes = xp.ones_like(first.w[:, 0, 0], dtype=xp.int32)
    start = _Progress(passes > 0, passes, tuple(first))
    last = repeat(step, start, max_iter - 1, differentiable=True)
    return kind(*last.iterate), last.passes, ~last.active


def _squared_distance(r: Array, g: Array, new: SpbciIterate) -> Array:
    """Between the baselines R Gᵀ and the new ones."""
    xp = namespace(r)
    return product_norm(xp.concat([new.r - r, r], axis=-1), xp.concat([new.g, new.g - g], axis=-1))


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
