"""A first baseline for AsLS from a coarse grid, which spares most of its passes.

The grid has a node at every sixteenth channel. AsLS runs first on those channels alone. Then each
node gathers the weights and residuals of all the channels around it, which makes a pass on the
grid nearly as good as a full one.

AsLS minimises a convex function, so weights that a pass leaves unchanged give the same baseline
from any start.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from ...._base.protocols import Array
from ...._mathematics.problem import Reweighting
from ...._mathematics.reweighting import Scaling, Statistics, restored, scaled
from ...._mathematics.rules import RULES, asls
from ..traced import lanes
from ..traced.flow import Variable, span, when, while_, whole
from ..traced.lanes import XP
from ..traced.memory import Memory
from . import sweeps
from .block import BASELINE, LAST_WEIGHT, RULED, SPARE, VALUE, WEIGHT, Block, Count, CpuVariant
from .segments import Beams, Plan

_SPACING = 16
#: The most passes of each kind.
_THINNED, _GATHERED = 12, 3
#: Gathering ends once a pass has changed the forces on the nodes by less than this share.
_SMALL_MOVE = 0.1
#: With fewer channels or a more extreme p, the plain loop can circle, or take over 50 passes.
LEAST_CHANNELS, _LEAST_P, _LEAST_PASSES = 128, 0.01, 50
#: A softer baseline bends between the nodes, and would gain nothing from them.
LEAST_LAM = 100
# Planes of the grid. That of the baseline has a further node at each end.
_SIDE, _PARABOLA = SPARE, (VALUE, LAST_WEIGHT, RULED)


def is_harmless(n: int, loop: Reweighting) -> bool:
    """Whether the plain loop would go on until no weight changes."""
    if not RULES[loop.rule].is_stepwise or n < LEAST_CHANNELS:
        return False
    p = float(loop.p)
    sees_one_change = 0 < loop.tol < abs(1 - 2 * p) / math.sqrt(n)
    return sees_one_change and _LEAST_P <= p <= 1 - _LEAST_P and loop.max_iter >= _LEAST_PASSES


def shape(variant: CpuVariant, n: Count) -> tuple[CpuVariant, Count]:
    """Of the grid's block. Any start will do, so its axis is taken to be even."""
    return variant._replace(is_uneven=False), (n - 1 + _SPACING // 2) // _SPACING + 1


class CoarseStart(NamedTuple):
    grid: Block
    staged: Block  # with the unscaled spectra in the plane of the baselines
    scaling: Scaling
    known: Statistics
    may_exclude: bool  # channels, which are then NaN

    def solve(self, plan: Plan, lam: Array, wanted: Array) -> None:
        """A lane that has settled keeps its bits while the others go on."""
        self._thin()
        beams = Beams(self.grid, lam / _SPACING**4, lanes.ones_like(lam))
        edges = Memory.of_wholes(2)
        edges[0], edges[1] = 0, self.grid.n
        plan.renew(edges, [beams])
        passes, moving = Variable(whole(0)), Variable(wanted)
        small_move = Variable(lanes.full_like(lam, -1))  # none is small enough before gathering
        with while_(lambda: (passes.value < _THINNED + _GATHERED) & lanes.any(moving.value)):
            with when(passes.value >= _THINNED):
                small_move.value = self._gather() * _SMALL_MOVE
            changed, move = self._make_pass(beams, plan, moving.value)
            moving.value = moving.value & (move > small_move.value)
            is_settled = (changed & lanes.bits(moving.value)) == 0
            passes.value = lanes.maximum(passes.value + 1, lanes.where(is_settled, _THINNED, 0))

    def baseline(self) -> Iterator[tuple[Array, Array]]:
        """Each channel, with its scaled value."""
        for _, channels in self._around_nodes(is_scaled=True):
            yield from channels

    def _thin(self) -> None:
        for j in span(0, self.grid.n):
            x = self.staged.read(BASELINE, lanes.minimum(j * _SPACING, self.staged.n - 1))
            for plane, values in ((VALUE, scaled(x, self.scaling)), (WEIGHT, lanes.ones_like(x))):
                self.grid.write(plane, j, lanes.where(x == x, values, 0))
            self.grid.write(_SIDE, j, self.grid.read(VALUE, j))
            self.grid.write(BASELINE, j + 1, 0)

    def _make_pass(self, beams: Beams, plan: Plan, moving: Array) -> tuple[Array, Array]:
        """Returns a bit for each lane with a new thinned weight, and the change of the forces."""
        grid, changed, move = self.grid, Variable(whole(0)), Variable(self.grid.variant.zero)

        def feed(elimination: sweeps.Elimination, j: Array) -> None:
            elimination.take(j, grid.read(WEIGHT, j), grid.read(_SIDE, j), is_spectrum=False)

        shoots = grid.variant.may_shoot_there  # a guess need not be trusted
        elimination = sweeps.Shooting(beams, beams.lam < 0) if shoots else sweeps.Recursion(beams)
        sweeps.sweep(elimination, plan, feed)
        march = sweeps.March(beams, plan)
        for nodes, end in plan.falling():
            for j in nodes:
                z, y, old = march.arrive(j), grid.read(VALUE, j), grid.read(WEIGHT, j)
                march.leave(j, grid.read(_SIDE, j) - old * z)
                new = lanes.where(old > 0, asls(XP, y - z, self.known), 0)
                before = grid.read(BASELINE, j + 1)
                move.value = move.value + old * lanes.abs(z - before)
                grid.write(BASELINE, j + 1, lanes.merged(moving, z, before))
                grid.write(WEIGHT, j, new)
                grid.write(_SIDE, j, new * y)
                changed.value = changed.value | lanes.bits(new != old)
            march.cross(end)
        return changed.value, move.value

    def _gather(self) -> Array:
        """Returns the sum of the magnitudes of the forces."""
        grid, total = self.grid, Variable(self.grid.variant.zero)
        for j, channels in self._around_nodes(is_scaled=False):
            weight, pull = Variable(grid.variant.zero), Variable(grid.variant.zero)
            for i, z in channels:
                e = self.staged.read(BASELINE, i) - z
                h = asls(XP, e, self.known)
                if self.may_exclude:
                    h, e = (lanes.where(e == e, values, 0) for values in (h, e))
                # A fused product would make each channel wait longer for the one before.
                weight.value, pull.value = weight.value + h, pull.value + lanes.rounded(h * e)
            h = lanes.rounded(weight.value * (1 / _SPACING))
            force = lanes.rounded(pull.value * (self.scaling.factor * (1 / _SPACING)))
            grid.write(WEIGHT, j, h)
            grid.write(_SIDE, j, h * grid.read(BASELINE, j + 1) + force)
            total.value = total.value + lanes.abs(force)
        return total.value

    def _around_nodes(
        self, is_scaled: bool
    ) -> Iterator[tuple[Array, Iterator[tuple[Array, Array]]]]:
        """Each node, and its channels with the parabola through it and its neighbours."""
        grid = self.grid
        for at, way in ((0, 1), (grid.n + 1, -1)):
            near, far = (grid.read(BASELINE, at + k * way) for k in (1, 2))
            grid.write(BASELINE, at, 2 * near - far)
        # In a loop of their own, these do not hold up the channels.
        for j in span(0, grid.n):
            before, z, after = (grid.read(BASELINE, j + k) for k in range(3))
            left, right = z - before, after - z
            first, bend = z - (left * (3 / 8) + right * (1 / 8)), (right - left) * _SPACING**-2
            parabola = first, left * (1 / _SPACING) + bend * 0.5, bend
            if not is_scaled:
                scale = self.scaling.scale
                parabola = restored(first, self.scaling), parabola[1] * scale, bend * scale
            for plane, values in zip(_PARABOLA, parabola, strict=True):
                grid.write(plane, j, values)
        for j in span(0, grid.n):
            yield j, self._parabola(j)

    def _parabola(self, j: Array) -> Iterator[tuple[Array, Array]]:
        z, rise, bend = (Variable(self.grid.read(plane, j)) for plane in _PARABOLA)
        first = j * _SPACING - _SPACING // 2

        def advance() -> None:
            z.value, rise.value = z.value + rise.value, rise.value + bend.value

        for _ in span(first, lanes.maximum(first, 0)):
            advance()
        for i in span(lanes.maximum(first, 0), lanes.minimum(first + _SPACING, self.staged.n)):
            yield i, z.value
            advance()
