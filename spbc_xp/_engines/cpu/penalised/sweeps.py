"""The sweeps of a solve by shooting, for a block in which each lane has its own matrix.

An elimination leaves a checkpoint at each stop. The march then comes back, and finds the baseline.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Protocol

from ...._base.protocols import Array
from ...._mathematics import shooting, step
from ...._mathematics.shooting import Checkpoint, Shot
from ..traced import lanes
from ..traced.flow import Variable, branches, chosen, when, while_
from ..traced.lanes import XP
from .block import CHECKPOINTS, FLEXIBILITY, KINK, MOMENT, STEP
from .segments import Beams, Plan, Stop

_SIZE = len(Checkpoint._fields)


class Elimination(Protocol):
    def take(self, i: Array, weight: Array, value: Array, is_spectrum: bool) -> None:
        """The right-hand side is the value, which for a spectrum is times the weight."""

    def cross(self, stop: Stop) -> None: ...


class WayBack(Protocol):
    def arrive(self, i: Array) -> Array:
        """The baseline at the next channel."""

    def leave(self, i: Array, pull: Array) -> None:
        """`pull` is the right-hand side less the weight times the baseline."""

    def cross(self, stop: Stop) -> None: ...


def last_point(order: int, side: step.Side, determinant: Array) -> step.Point:
    return step.last_point(order, side, lanes.where(determinant == 0, math.nan, determinant))


class _Sweep:
    def __init__(self, beams: Beams, has_kinks: bool = False) -> None:
        self._beams, self._block, self._has_kinks = beams, beams.block, has_kinks
        self._order, self._zero = beams.block.variant.order, beams.block.variant.zero
        self._inverse_lam = 1 / beams.lam

    def _kept(self, stop: Stop) -> Checkpoint:
        """NaN for a lane that passes over this stop. At an edge it has the level and the slope."""
        places = (stop.number * _SIZE + k for k in range(_SIZE))
        return Checkpoint(*(self._block.read(CHECKPOINTS, place) for place in places))

    def _keep(self, stop: Stop, values: Sequence[Array]) -> None:
        for k, value in enumerate(values):
            self._block.write(CHECKPOINTS, stop.number * _SIZE + k, value)

    def _over_lam(self, weight: Array, value: Array, is_spectrum: bool) -> tuple[Array, Array]:
        """The weight and the side. That turns most products of an elimination into sums."""
        g = weight * self._inverse_lam
        return g, value * (g if is_spectrum else self._inverse_lam)


class Shooting(_Sweep):
    """It leaves alone the checkpoints of the lanes that are `spared`."""

    def __init__(self, beams: Beams, spared: Array) -> None:
        super().__init__(beams)
        self._spared, self._empty = spared, shooting.fired(XP, Checkpoint(*[self._zero] * _SIZE))
        self._volley, self.is_trusted = Variable(self._empty), Variable(self._zero == 0)

    def take(self, i: Array, weight: Array, value: Array, is_spectrum: bool) -> None:
        g, side = self._over_lam(weight, value, is_spectrum)
        channel = step.Channel(g, self._block.axis(FLEXIBILITY, i + 1), self._block.axis(STEP, i))
        self._volley.value = shooting.advanced(self._volley.value, channel, side)

    def _keep(self, stop: Stop, values: Sequence[Array]) -> None:
        pairs = zip(self._kept(stop), values, strict=False)
        super()._keep(stop, [lanes.merged(self._spared, old, new) for old, new in pairs])

    def cross(self, stop: Stop) -> None:
        volley = self._volley.value
        with branches(stop.is_edge) as (at_edge, inside):
            with at_edge:
                point, is_sound = shooting.lowest_point(XP, volley)
                self._keep(stop, point)
                self._volley.value = self._empty
                self.is_trusted.value = self.is_trusted.value & is_sound
            with inside:
                is_due, found = self._beams.needs_stop(stop.channel), shooting.landed(volley)
                lam = lanes.where(is_due, self._beams.lam, math.nan)
                self._keep(stop, [term * lam for term in found])
                self._volley.value = chosen(is_due, shooting.fired(XP, found), volley)


class Recursion(_Sweep):
    """Slower than `Shooting`, but right for any weights."""

    def __init__(self, beams: Beams, has_kinks: bool = False) -> None:
        super().__init__(beams, has_kinks)
        zero = self._zero
        # A matrix of about this size has room for the square of the weights over lam.
        self._size = lanes.maximum(1 / (beams.heaviest / beams.lam + 1e-30), 1)
        self._empty = step.Matrix(self._size, zero, zero, zero, zero), step.Side(*[zero] * 4)
        self._matrix, self._side = Variable(self._empty[0]), Variable(self._empty[1])

    def _side_after_kink(self, i: Array) -> step.Side:
        if not self._has_kinks:
            return self._side.value
        kink = self._block.read(KINK, i)
        return step.kinked(self._order, self._side.value, self._matrix.value, kink)

    def take(self, i: Array, weight: Array, value: Array, is_spectrum: bool) -> None:
        (g, side), before = self._over_lam(weight, value, is_spectrum), self._side_after_kink(i)
        channel = step.Channel(g, self._block.axis(FLEXIBILITY, i), self._block.axis(STEP, i))
        self._matrix.value = after = step.advance_matrix(self._order, self._matrix.value, channel)
        self._side.value = step.advance_side(self._order, before, channel, after, side)

    def cross(self, stop: Stop) -> None:
        order, matrix, side, i = self._order, self._matrix.value, self._side.value, stop.channel
        with branches(stop.is_edge) as (at_edge, inside):
            with at_edge:
                self._keep(stop, last_point(order, side, step.determinant(order, matrix)))
                self._matrix.value, self._side.value = self._empty
            with inside:
                is_due, size = self._beams.needs_stop(i), step.size(order, matrix) + matrix.p
                factor = lanes.where(is_due, self._size * lanes.rough_inverse(size), 1)
                self._matrix.value = step.rescaled_matrix(matrix, factor)
                self._side.value = step.rescaled_side(side, factor)
                bend = self._side_after_kink(i), self._block.axis(FLEXIBILITY, i)
                lam = lanes.where(is_due, self._beams.lam, math.nan)
                self._keep(stop, shooting.from_recursion(order, self._matrix.value, *bend, lam))


class March(_Sweep):
    """With kinks, it leaves the moments in their plane."""

    def __init__(self, beams: Beams, plan: Plan, has_kinks: bool = False) -> None:
        super().__init__(beams, has_kinks)
        self._shot = Variable(self._from_edge(plan.end))

    def _from_edge(self, stop: Stop) -> Shot:
        level, slope, *_ = self._kept(stop)
        return Shot(level, slope, self._zero, self._zero)

    def arrive(self, i: Array) -> Array:
        shot, kink = self._shot.value, self._block.read(KINK, i + 1) if self._has_kinks else 0
        if self._has_kinks:
            self._block.write(MOMENT, i + 1, shooting.bending_moment(self._order, shot))
        flexibility = self._inverse_lam * self._block.axis(FLEXIBILITY, i + 1)
        self._shot.value = shot = shooting.bent(self._order, shot, flexibility, kink)
        return shot.level

    def leave(self, i: Array, pull: Array) -> None:
        distance = self._block.axis(STEP, i)
        self._shot.value = shooting.stepped(self._order, self._shot.value, pull, distance)

    def cross(self, stop: Stop) -> None:
        with branches(stop.is_edge) as (at_edge, inside):
            with at_edge:
                self._shot.value = self._from_edge(stop)
            with inside:
                shot, kept = self._shot.value, self._kept(stop)
                aimed = shooting.aimed(self._order, shot, kept)
                self._shot.value = chosen(kept.p == kept.p, aimed, shot)


Feed = Callable[[Elimination, Array], None]


def sweep(elimination: Elimination, plan: Plan, feed: Feed) -> None:
    """`feed` hands over a channel."""
    for channels, end in plan.rising():
        for i in channels:
            feed(elimination, i)
        elimination.cross(end)


def eliminate(
    beams: Beams, plan: Plan, feed: Feed, busy: Array, is_delicate: Array, has_kinks: bool = False
) -> Array:
    """Returns the delicate lanes: those that take the recursion, with any that had to just now."""
    if has_kinks or not beams.block.variant.may_shoot_there:
        sweep(Recursion(beams, has_kinks), plan, feed)
        return is_delicate
    delicate, waiting = Variable(is_delicate), Variable(busy)
    with while_(lambda: lanes.any(waiting.value)):
        with when(lanes.any(busy & delicate.value)):
            sweep(Recursion(beams), plan, feed)
        waiting.value = busy & ~delicate.value
        with when(lanes.any(waiting.value)):
            sweep(attempt := Shooting(beams, delicate.value), plan, feed)
            waiting.value = waiting.value & ~attempt.is_trusted.value
            delicate.value = delicate.value | waiting.value
    found: Array = delicate.value
    return found
