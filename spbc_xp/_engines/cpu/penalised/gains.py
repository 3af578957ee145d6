"""The sweeps of a solve that keeps gains at each channel, and so needs no segments.

It serves where segments would be a channel or two long, as for asPLS, and where a result must have
the bits that `solve_shared.py` would give it.
"""

from __future__ import annotations

from ...._base.protocols import Array
from ...._mathematics import step
from ...precision import SIZE_LIMITS
from ..traced import lanes
from ..traced.flow import Variable, when
from ..traced.lanes import XP
from .block import CHECKPOINTS, FLEXIBILITY, KINK, MOMENT, STEP, CpuVariant
from .segments import Beams, Plan, Stop
from .sweeps import last_point

# What each channel keeps, in the place of the checkpoints. A piece's last also has its point.
_LEVEL_GAIN, _SLOPE_GAIN, _OFFSET, _LEVEL, _SLOPE = range(CHECKPOINTS, CHECKPOINTS + 5)


def _channel(beams: Beams, i: Array, weight: Array) -> step.Channel:
    flexibility = (1 / beams.lam) * beams.block.axis(FLEXIBILITY, i)
    return step.Channel(weight, flexibility, lanes.full_like(weight, beams.block.axis(STEP, i)))


def rescaling(variant: CpuVariant, i: Array, matrix: step.Matrix) -> tuple[Array, Array]:
    """The lanes that need it, and a factor that is exactly 1 in the others.

    Every fourth channel has a lower limit. Lanes that grow fast then need it together, and at
    places that the processor can predict.
    """
    size, limit = step.size(variant.order, matrix), SIZE_LIMITS[variant.computed]
    is_due = lanes.abs(size) > lanes.where(i % 4 == 0, lanes.full_like(size, limit**0.25), limit)
    return is_due, lanes.where(is_due, lanes.rough_inverse(size), 1)


class KeepingGains:
    """An `Elimination`, for a plan whose only stops are the edges."""

    def __init__(self, beams: Beams, has_kinks: bool = False) -> None:
        self._beams, self._has_kinks, zero = beams, has_kinks, beams.block.variant.zero
        self._empty = step.Matrix(zero + 1, zero, zero, zero, zero), step.Side(*[zero] * 4)
        self._matrix, self._side = Variable(self._empty[0]), Variable(self._empty[1])

    def take(self, i: Array, weight: Array, value: Array, is_spectrum: bool) -> None:
        block, before, side = self._beams.block, self._matrix.value, self._side.value
        order, channel = block.variant.order, _channel(self._beams, i, weight)
        if self._has_kinks:
            side = step.kinked(order, side, before, block.read(KINK, i))
        self._matrix.value = matrix = step.advance_matrix(order, before, channel)
        gains = step.gains(order, before, matrix, channel)
        block.write(_LEVEL_GAIN, i, gains.level)
        if order == 2:
            block.write(_SLOPE_GAIN, i, gains.slope)
        block.write(_OFFSET, i, step.offset(order, side, gains.per_side))
        rhs = weight * value if is_spectrum else value
        self._side.value = step.advance_side(order, side, channel, matrix, rhs)
        is_due, factor = rescaling(block.variant, i, matrix)
        with when(lanes.any(is_due)):
            self._matrix.value = step.rescaled_matrix(matrix, factor)
            self._side.value = step.rescaled_side(self._side.value, factor)

    def cross(self, stop: Stop) -> None:
        block, order = self._beams.block, self._beams.block.variant.order
        point = last_point(order, self._side.value, step.determinant(order, self._matrix.value))
        block.write(_LEVEL, stop.channel, point.level)
        block.write(_SLOPE, stop.channel, point.slope)
        self._matrix.value, self._side.value = self._empty


class Substitution:
    """The `WayBack` after `KeepingGains`. With kinks, it leaves the moments in their plane."""

    def __init__(self, beams: Beams, plan: Plan, has_kinks: bool = False) -> None:
        self._beams, self._has_kinks = beams, has_kinks
        self._point = Variable(self._at(plan.end))

    def _at(self, stop: Stop) -> step.Point:
        return step.Point(*(self._beams.block.read(k, stop.channel) for k in (_LEVEL, _SLOPE)))

    def arrive(self, i: Array) -> Array:
        return self._point.value.level

    def leave(self, i: Array, pull: Array) -> None:
        block, point, channel = self._beams.block, self._point.value, _channel(self._beams, i, pull)
        gains = step.Gains(block.read(_LEVEL_GAIN, i), block.read(_SLOPE_GAIN, i), pull)
        bend = step.bend_back(block.variant.order, point, gains, block.read(_OFFSET, i))
        if self._has_kinks:
            block.write(MOMENT, i, step.moment(XP, bend, channel.flexibility))
            bend = bend - block.read(KINK, i)
        self._point.value = step.retreat(block.variant.order, point, channel.step, bend)

    def cross(self, stop: Stop) -> None:
        self._point.value = self._at(stop)
