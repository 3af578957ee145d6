"""Where shots are aimed anew.

A run of channels is halved, at multiples of powers of two, until it is short enough. So the stops
of a stiff spectrum are among those of a softer one. The lanes go through all their stops together,
and each heeds only its own, which keeps a result independent of its neighbours.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

from ...._base.protocols import Array, Value
from ...._mathematics import shooting
from ..traced import lanes
from ..traced.flow import Variable, span, when, while_, whole
from ..traced.lanes import XP
from ..traced.memory import Memory
from .block import BASELINE, COMPLIANCE, FLEXIBILITY, SPARE, STEP, Block, Jobs, SweepInputs

_LONGEST = 2**40
#: With shorter segments than this, a single solve is quicker by its gains.
_WORTH_SHOOTING = 8


def _lowest_bit(i: Array) -> Array:
    return i & -i


class Beams(NamedTuple):
    """A block, with what decides its segments."""

    block: Block
    lam: Array
    heaviest: Array  # a bound on the magnitude of the weights

    def _is_too_long(self, compliance: Array) -> Array:
        order, reach = self.block.variant.order, shooting.REACH[self.block.variant.computed]
        return shooting.is_too_long(order, compliance, self.heaviest / self.lam, reach)

    def must_halve(self, channels: Value) -> Array:
        """A run of so many, on an even axis."""
        size = lanes.full_like(self.lam, channels)
        return self._is_too_long(shooting.compliance(self.block.variant.order, size, size, size))

    def has_long_segments(self) -> Array:
        return ~self.must_halve(_WORTH_SHOOTING)

    def needs_stop(self, i: Array) -> Array:
        """Ahead of channel i, which is in the middle of a run."""
        if self.block.variant.is_uneven:
            return self._is_too_long(self.block.read(COMPLIANCE, i))
        return self.must_halve(2 * _lowest_bit(i))


def has_many_axes(inputs: SweepInputs[Memory]) -> Array:
    sizes = *inputs.flexibility.shape[:2], *inputs.steps.shape[:2]
    return cast(Array, sum(sizes[1:], sizes[0]) > len(sizes))


def lay_axis(block: Block, inputs: SweepInputs[Memory], jobs: Jobs, free: Array) -> None:
    """Give the `free` lanes their flexibility and steps."""
    for plane, array in ((FLEXIBILITY, inputs.flexibility), (STEP, inputs.steps)):
        for i, values in jobs.rows(array).read(0, block.n):
            block.write(plane, i, lanes.merged(free, values, block.read(plane, i)))
    block.write(FLEXIBILITY, block.n, 1)


def measure_axis(block: Block) -> None:
    """Leave the compliance of each run at its middle. Its sums gather at its first channel."""
    usual, half = Variable(block.read(FLEXIBILITY, 0)), Variable(whole(1))
    for i in span(0, block.n):
        flexibility = block.read(FLEXIBILITY, i)
        block.write(BASELINE, i, shooting.with_hinge(XP, flexibility, usual.value))
        block.write(SPARE, i, block.read(STEP, i))
        usual.value = lanes.maximum(flexibility, usual.value * 0.5)
    with while_(lambda: half.value < block.n):
        size = 2 * half.value
        for run in span(0, (block.n + half.value - 1) // size):
            first, middle = run * size, run * size + half.value
            sums = [block.read(k, first) + block.read(k, middle) for k in (BASELINE, SPARE)]
            block.write(BASELINE, first, sums[0])
            block.write(SPARE, first, sums[1])
            block.write(COMPLIANCE, middle, shooting.compliance(block.variant.order, size, *sums))
        half.value = size


class Stop(NamedTuple):
    """The place ahead of a channel."""

    number: Array
    channel: Array
    is_edge: Array  # of a piece


class Plan:
    """The stops, in rising order. Its table has room for n + 1 whole numbers."""

    def __init__(self, table: Memory) -> None:
        self._table, self._segments = table, Variable(whole(0))
        table[0] = 1

    def _stop(self, number: Value) -> Stop:
        entry = self._table[number]
        return Stop(whole(number), entry // 2, entry % 2 == 1)

    def _add(self, channel: Array, is_edge: bool = False) -> None:
        self._segments.value = self._segments.value + 1
        self._table[self._segments.value] = 2 * channel + is_edge

    def renew(self, edges: Memory, groups: Sequence[Beams]) -> list[Array]:
        """Returns the lanes of each group whose segments are too short for `Shooting`."""
        self._segments.value = whole(0)
        too_short = [Variable(beams.lam < 0) for beams in groups]
        for piece in span(1, edges.shape[0]):
            if groups:
                add = self._add_uneven if groups[0].block.variant.is_uneven else self._add_even
                add(edges[piece - 1], edges[piece], groups, too_short)
            self._add(edges[piece], is_edge=True)
        return [flags.value for flags in too_short]

    def _add_even(
        self, first: Array, last: Array, groups: Sequence[Beams], too_short: list[Variable[Array]]
    ) -> None:
        size = Variable(whole(1))
        # Runs are doubled for as long as no lane would halve them.
        with while_(lambda: (size.value < last) & ~_any_needs_stop(groups, size.value)):
            size.value = 2 * size.value
        at = Variable((first & -size.value) + size.value)
        with while_(lambda: at.value < last):
            self._add(at.value)
            at.value = at.value + size.value
        with while_(lambda: size.value < last):
            _note_short(groups, too_short, size.value)
            size.value = 2 * size.value

    def _add_uneven(
        self, first: Array, last: Array, groups: Sequence[Beams], too_short: list[Variable[Array]]
    ) -> None:
        size = Variable(whole(_LONGEST))

        def next_stop(at: Array) -> Array:
            def must_halve() -> Array:
                middle = lanes.minimum(at + size.value // 2, last)
                is_too_long = _any_needs_stop(groups, middle) | (middle == last)
                return cast(Array, is_too_long & (size.value > 1))

            size.value = lanes.minimum(2 * size.value, _lowest_bit(at | _LONGEST))
            with while_(must_halve):
                size.value = size.value // 2
            return at + size.value

        at = Variable(next_stop(first))
        with while_(lambda: at.value < last):
            with when(_any_needs_stop(groups, at.value)):
                self._add(at.value)
                _note_short(groups, too_short, at.value)
            at.value = next_stop(at.value)

    @property
    def end(self) -> Stop:
        return self._stop(self._segments.value)

    def rising(self) -> Iterator[tuple[Iterator[Array], Stop]]:
        """The channels of each segment, and the stop that comes after them."""
        for number in span(0, self._segments.value):
            first, end = self._stop(number), self._stop(number + 1)
            yield span(first.channel, end.channel), end

    def falling(self) -> Iterator[tuple[Iterator[Array], Stop]]:
        for number in span(self._segments.value, 0, -1):
            first, end = self._stop(number), self._stop(number - 1)
            yield span(first.channel - 1, end.channel - 1, -1), end


def _any_needs_stop(groups: Sequence[Beams], i: Array) -> Array:
    return lanes.any(functools.reduce(operator.or_, (beams.needs_stop(i) for beams in groups)))


def _note_short(groups: Sequence[Beams], too_short: list[Variable[Array]], i: Array) -> None:
    if not groups[0].block.variant.may_shoot_there:
        return
    for beams, flags in zip(groups, too_short, strict=True):
        segment, n = (lanes.full_like(beams.lam, size) for size in (_lowest_bit(i), beams.block.n))
        flags.value = flags.value | (beams.needs_stop(i) & shooting.is_too_short(segment, n))
