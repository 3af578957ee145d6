"""A checked penalty, which solves for spectra whose channels are in the caller's order."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from .._base.arrays.memory import check_sweep_fits
from .._base.protocols import Array, Shape
from .._derivatives import loops, solves
from .._derivatives.loops import Derivative
from .._derivatives.tracing import warn_even_if_traced
from .._engines import choice
from .._inputs.arguments import Lam, PenaltyArguments
from .._inputs.batch import Batch
from .._inputs.lams import clamped_lam, lam_values
from .._inputs.layout import Layout, layout_of
from .._mathematics.penalty import flexibility
from .._mathematics.problem import Execution, Outcome, Penalty, Reweighting, RightHandSide, System

MEANT_FOR_EACH = (
    "lam is shaped like the spectra, but any array of lam is a sweep: each value is tried on every "
    "spectrum, and the result has the shape lam.shape + X.shape. To give each spectrum its own, "
    "pass lam=1 and those values as stiffness, or for spbcn use the layer of spbc_xp.nn. For a "
    "sweep, flatten lam"
)


class Smoother(NamedTuple):
    """Arrays have the three axes of the mathematics."""

    penalty: Penalty
    layout: Layout
    lam_shape: Shape
    execution: Execution

    def system(self, weights: Array | None) -> System:
        return System(self.penalty, None if weights is None else self.layout.in_order(weights))

    def scaled(self, factor: float) -> Smoother:
        """With lam times `factor`."""
        return self._replace(penalty=replace(self.penalty, lam=self.penalty.lam * factor))

    def smooth(
        self, x: Array, weights: Array | None = None, low_rank: tuple[Array, Array] | None = None
    ) -> Array:
        """Solve (H + lam C) z = H (x − scores @ loadings), differentiably."""
        layout = self.layout
        low_rank = None if low_rank is None else (low_rank[0], layout.in_order(low_rank[1]))
        rhs = RightHandSide(layout.in_order(x), True, low_rank)
        return layout.as_given(solves.solve(self.system(weights), rhs, self.execution).baselines)

    def reweight(
        self, x: Array, start: Array | None, loop: Reweighting, derivative: Derivative
    ) -> Outcome:
        layout, system = self.layout, self.system(start)
        found = loops.reweight(system, layout.in_order(x), loop, self.execution, derivative)
        if layout.permutation is None:
            return found
        weights = None if found.weights is None else layout.as_given(found.weights)
        return Outcome(layout.as_given(found.baselines), found.passes, found.converged, weights)

    def uses_kernel(self, x: Array) -> bool:
        return choice.name(self.system(None), x, RightHandSide(x), self.execution) != "portable"


def checked_smoother(
    batch: Batch, given: PenaltyArguments, execution: Execution, *, positive_lam: bool
) -> Smoother:
    order = int(given.diff_order)
    layout = layout_of(batch.rows, order, batch.labels.positions(given.positions), given.breaks)
    lam, lam_shape = checked_sweep(given.lam, batch, positive_lam)
    penalty = penalty_of(order, lam, layout, batch.stiffness(given.stiffness))
    return Smoother(penalty, layout, lam_shape, execution)


def checked_sweep(lam: Lam, batch: Batch, positive: bool) -> tuple[Array, Shape]:
    """`checked_lam`, for a lam that a user has just given."""
    flat, shape = lam_values(lam, batch.rows, positive=positive)
    warn_if_meant_for_each(shape, batch.spectra, batch.axis)
    check_sweep_fits(batch.rows, flat.shape[0])
    return flat, shape


def warn_if_meant_for_each(lam_shape: Shape, spectra: Array, channel_axis: int) -> None:
    """If the axes of lam are the first ones of X, or 1, and it varies between the spectra."""
    if not 1 < len(lam_shape) <= spectra.ndim:
        return
    fits = all(own == 1 or own == spectra.shape[i] for i, own in enumerate(lam_shape))
    if fits and any(own != 1 for i, own in enumerate(lam_shape) if i != channel_axis):
        warn_even_if_traced(MEANT_FOR_EACH, spectra)


def checked_lam(lam: Lam, rows: Array, positive: bool) -> tuple[Array, Shape]:
    flat, shape = lam_values(lam, rows, positive=positive)
    check_sweep_fits(rows, flat.shape[0])
    return flat, shape


def penalty_of(order: int, lam: Array, layout: Layout, stiffness: Array | None) -> Penalty:
    """`lam` is (g,), and `stiffness` (m or 1, n or 1)."""
    lam, steps = lam[:, None, None], None if layout.steps is None else layout.steps[None, None, :]
    if stiffness is not None and stiffness.shape[1] == 1:
        lam, stiffness = clamped_lam(lam * stiffness), None
    by_channel = None if stiffness is None else layout.in_order(stiffness)[None, ...]
    return Penalty(order, lam, flexibility(order, steps, by_channel), steps, layout.breaks)
