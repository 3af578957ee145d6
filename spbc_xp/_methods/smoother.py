"""A checked penalty, which solves for spectra whose channels are in the caller's order."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from .._base.protocols import Array, Shape
from .._derivatives import loops, solves
from .._derivatives.loops import Derivative
from .._engines import choice
from .._inputs.lams import clamped_lam
from .._inputs.layout import Layout
from .._inputs.penalised import PenalisedInputs
from .._mathematics.problem import (
    Execution,
    Outcome,
    Penalty,
    Reweighting,
    RightHandSide,
    System,
    flexibility,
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
        self, x: Array, low_rank: tuple[Array, Array] | None = None, weights: Array | None = None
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


def penalty_of(order: int, lam: Array, layout: Layout, stiffness: Array | None) -> Penalty:
    """`lam` is (g,), and `stiffness` (m or 1, n or 1)."""
    lam, steps = lam[:, None, None], None if layout.steps is None else layout.steps[None, None, :]
    if stiffness is not None and stiffness.shape[1] == 1:
        lam, stiffness = clamped_lam(lam * stiffness), None
    by_channel = None if stiffness is None else layout.in_order(stiffness)[None, ...]
    return Penalty(order, lam, flexibility(order, steps, by_channel), steps, layout.breaks)


def smoother_of(inputs: PenalisedInputs, lam: Array, lam_shape: Shape) -> Smoother:
    penalty = penalty_of(inputs.order, lam, inputs.layout, inputs.stiffness)
    return Smoother(penalty, inputs.layout, lam_shape, inputs.execution)
