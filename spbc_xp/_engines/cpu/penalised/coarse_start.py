"""A first baseline for AsLS from every sixteenth channel, which spares about half of its passes.

AsLS minimises a convex function, so weights that a pass leaves unchanged give the same baseline
from any start.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

from ...._base.protocols import Array, Value
from ...._mathematics.problem import Reweighting
from ...._mathematics.rules import RULES, asls
from ..traced import lanes
from ..traced.flow import Variable, span, while_, whole
from ..traced.lanes import XP
from ..traced.memory import Memory
from . import sweeps
from .block import BASELINE, VALUE, WEIGHT, Block, Count, CpuVariant
from .segments import Beams, Plan

_THINNING, _MOST_COARSE_PASSES = 16, 12
#: With fewer channels or a more extreme p, the plain loop can circle, or take over 50 passes.
LEAST_CHANNELS, _LEAST_P, _LEAST_PASSES = 128, 0.01, 50


def is_harmless(n: int, loop: Reweighting) -> bool:
    """Whether the plain loop would go on until no weight changes."""
    if not RULES[loop.rule].is_stepwise or n < LEAST_CHANNELS:
        return False
    p = float(loop.p)
    sees_one_change = 0 < loop.tol < abs(1 - 2 * p) / math.sqrt(n)
    return sees_one_change and _LEAST_P <= p <= 1 - _LEAST_P and loop.max_iter >= _LEAST_PASSES


def shape(variant: CpuVariant, n: Count) -> tuple[CpuVariant, Count]:
    """Of the coarse block. Any start will do, so its axis is taken to be even."""
    return variant._replace(is_uneven=False), (n - 1) // _THINNING + 1


def solve(
    coarse: Block,
    plan: Plan,
    spectrum_at: Callable[[Array], Array],
    lam: Array,
    p: Value,
    wanted: Array,
) -> None:
    """A lane whose weights have settled keeps its bits while the others go on."""
    for j in span(0, coarse.n):
        y = lanes.rounded(spectrum_at(j * _THINNING))
        coarse.write(VALUE, j, lanes.where(y == y, y, 0))
        coarse.write(WEIGHT, j, lanes.where(y == y, lanes.ones_like(y), 0))
    beams, edges = Beams(coarse, lam / _THINNING**4, lanes.ones_like(lam)), Memory.of_wholes(2)
    edges[0], edges[1] = 0, coarse.n
    plan.renew(edges, [beams])

    def feed(elimination: sweeps.Elimination, j: Array) -> None:
        elimination.take(j, coarse.read(WEIGHT, j), coarse.read(VALUE, j), is_spectrum=True)

    changed, passes = Variable(lanes.bits(wanted)), Variable(whole(0))
    with while_(lambda: (changed.value != 0) & (passes.value < _MOST_COARSE_PASSES)):
        shoots = coarse.variant.may_shoot_there  # a guess need not be trusted
        elimination = sweeps.Shooting(beams, spared=lam < 0) if shoots else sweeps.Recursion(beams)
        sweeps.sweep(elimination, plan, feed)
        march, changed.value, passes.value = sweeps.March(beams, plan), whole(0), passes.value + 1
        for channels, end in plan.falling():
            for j in channels:
                z, old = march.arrive(j), coarse.read(WEIGHT, j)
                e = coarse.read(VALUE, j) - z
                march.leave(j, old * e)
                new = lanes.where(old > 0, asls(XP, e, coarse.variant.knowing_only(p)), 0)
                coarse.write(BASELINE, j + 1, z)
                coarse.write(WEIGHT, j, new)
                changed.value = changed.value | lanes.bits(new != old)
            march.cross(end)
        changed.value = changed.value & lanes.bits(wanted)


def interpolated(coarse: Block, n: Array) -> Iterator[tuple[Array, Array]]:
    """Each of n channels, with the cubic through four coarse values. Lines extend the ends."""
    for at, way in ((0, 1), (coarse.n + 1, -1), (coarse.n + 2, -1)):
        near, far = (coarse.read(BASELINE, at + k * way) for k in (1, 2))
        coarse.write(BASELINE, at, 2 * near - far)
    for j in span(0, coarse.n):
        before, left, right, after = (coarse.read(BASELINE, j + k) for k in range(4))
        # The differences of that cubic from one channel to the next.
        third = ((after - before) - 3 * (right - left)) * _THINNING**-3
        second = ((before - left) + (right - left)) * _THINNING**-2 + third
        first = (right - left) * (1 / _THINNING) - second * ((_THINNING - 1) / 2)
        first = first - third * ((_THINNING - 1) * (_THINNING - 2) / 6)
        z, rise, bend = Variable(left), Variable(first), Variable(second)
        for i in span(j * _THINNING, lanes.minimum((j + 1) * _THINNING, n)):
            yield i, z.value
            z.value, rise.value = z.value + rise.value, rise.value + bend.value
            bend.value = bend.value + third
