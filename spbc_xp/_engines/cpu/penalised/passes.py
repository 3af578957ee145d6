"""The three loops of one pass of reweighting: elimination, march and rule."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from ...._base.protocols import Arithmetic, Array, Value
from ...._mathematics import reweighting
from ...._mathematics.reweighting import ResidualSums, Scaling, Statistics, WeightSums
from ...._mathematics.rules import RULES
from ..traced import lanes
from ..traced.flow import Tally, Variable, each, runs, span, summed, when, whole
from ..traced.lanes import XP
from ..traced.memory import Memory
from . import sweeps
from .block import BASELINE, LAST_WEIGHT, RULED, VALUE, WEIGHT, Block
from .exchange import LoopVariant
from .gains import KeepingGains, Substitution
from .segments import Beams, Plan, Stop

#: A rule is a long chain of operations. To fill its waits it takes so many channels at once, or
#: runs so many ahead of an elimination.
_AT_ONCE = 4
#: Up to this, a short series gives exp.
_SMALL_EXPONENT = 0.25


class Found(NamedTuple):
    """What a march says of a block."""

    level: Array
    sums: ResidualSums  # without the count of significant residuals
    lowest: Array  # residual, like the next
    largest: Array  # in magnitude
    change: WeightSums  # if the march has applied the rule

    @classmethod
    def nothing(cls, zero: Array) -> Found:
        return cls(zero, ResidualSums(*[zero] * 4), zero, zero, WeightSums(zero, zero))


@functools.cache
def _small_exp_terms(dtype: str) -> list[float]:
    """From the highest power down."""
    degree = 6 if dtype == "float64" else 4
    fitted = np.polynomial.Chebyshev.interpolate(np.exp, degree, [0, _SMALL_EXPONENT])
    return cast(list[float], fitted.convert(kind=np.polynomial.Polynomial).coef.tolist())[::-1]


class _WithSmallExponents:
    """An `xp` for airPLS. Its exponents are not negative, and add up to the count of passes."""

    where = staticmethod(lanes.where)

    def __init__(self, dtype: str) -> None:
        self._terms = _small_exp_terms(dtype)

    def exp(self, x: Array) -> Array:
        x = lanes.rounded(x)
        series = lanes.full_like(x, self._terms[0])
        for term in self._terms[1:]:
            series = series * x + term
        result = Variable(series)
        with when(lanes.any(x > _SMALL_EXPONENT), is_rare=True):
            result.value = lanes.where(x > _SMALL_EXPONENT, lanes.exp(x), series)
        return result.value


def _unless_excluded(marked: Array, values: Array, options: LoopVariant) -> Array:
    """An excluded channel has the value NaN, and so has its residual."""
    return lanes.where(marked == marked, values, 0) if options.has_weights else values


def _ruled(block: Block, options: LoopVariant, e: Array, known: Statistics) -> Array:
    rule = RULES[options.rule]
    xp = cast(Arithmetic, _WithSmallExponents(block.variant.computed)) if rule.exceeds_one else XP
    return lanes.rounded(_unless_excluded(e, rule.weights(xp, e, known), options))


def _replace_weight(block: Block, options: LoopVariant, i: Array, old: Array, new: Array) -> None:
    if options.keeps_weights or options.guards_pieces:
        block.write(LAST_WEIGHT, i, old)
    block.write(WEIGHT, i, new)


def eliminate(
    beams: Beams,
    plan: Plan,
    options: LoopVariant,
    busy: Array,
    is_delicate: Array,
    put_off: Statistics | None,
    out: Memory,
) -> Array:
    """As in `sweeps`, and with any rule that was put off. The rows from `out` on are fetched."""
    block = beams.block

    def apply_rule(i: Array) -> None:
        if put_off is not None:
            e = block.read(VALUE, i) - block.read(BASELINE, i)
            block.write(WEIGHT, i, _ruled(block, options, e, put_off))

    def feed(elimination: sweeps.Elimination, i: Array) -> None:
        apply_rule(i + _AT_ONCE)
        out.prefetch(i * block.variant.width)
        y = block.read(VALUE, i)
        elimination.take(i, block.read(WEIGHT, i), _unless_excluded(y, y, options), True)

    for i in span(0, _AT_ONCE) if put_off is not None else ():
        for plane in (VALUE, BASELINE):  # since the rule runs past the end
            block.write(plane, block.n + i, 0)
        apply_rule(i)
    if options.keeps_gains:
        sweeps.sweep(KeepingGains(beams), plan, feed)
        return is_delicate
    return sweeps.eliminate(beams, plan, feed, busy, is_delicate)


class _Marcher:
    """One block on the way back. A stepwise rule needs little, and is applied on the way."""

    def __init__(self, beams: Beams, plan: Plan, options: LoopVariant, p: Value) -> None:
        self._block, self._options, self._zero = beams.block, options, beams.block.variant.zero
        self._way_back = (Substitution if options.keeps_gains else sweeps.March)(beams, plan)
        self._found, self._changed = Variable(Found.nothing(self._zero)), Variable(whole(0))
        self._known = beams.block.variant.knowing_only(p)

    def take(self, i: Array) -> Array:
        """Returns the residual if that is negative, and otherwise 0."""
        block, options = self._block, self._options
        level, sums, lowest, largest, change = self._found.value
        z, old = self._way_back.arrive(i), block.read(WEIGHT, i)
        e = block.read(VALUE, i) - z
        block.write(BASELINE, i, z)
        self._way_back.leave(i, old * _unless_excluded(e, e, options))
        if RULES[options.rule].is_stepwise:
            new = _ruled(block, options, e, self._known)
            change = summed(change, reweighting.weight_terms(old, new))
            self._changed.value = self._changed.value | lanes.bits(new != old)
            _replace_weight(block, options, i, old, new)
        terms = reweighting.residual_terms(XP, e, Scaling(*[self._zero] * 4))
        extremes = lanes.minimum(terms.total, lowest), lanes.maximum(lanes.abs(e), largest)
        self._found.value = Found(level, summed(sums, terms), *extremes, change)
        return terms.total

    def cross(self, stop: Stop) -> None:
        level = self._found.value.level + self._block.read(BASELINE, stop.channel)
        self._found.value = self._found.value._replace(level=level)
        self._way_back.cross(stop)

    def found(self, negatives: Array) -> Found:
        """Only what the rule uses. The compiler drops the rest, which frees registers."""
        rule, zero, all_of_it = RULES[self._options.rule], self._zero, self._found.value
        level, (_, total, squares, _), lowest, largest, change = all_of_it
        found = Found.nothing(zero)._replace(level=level)
        if self._options.starts_coarse:  # any change is then enough to go on
            has_changed = lanes.flags_like(zero, self._changed.value)
            return found._replace(
                change=WeightSums(lanes.where(has_changed, zero + 1, 0), zero + 1)
            )
        if not rule.stopping.needs_negatives:
            return found._replace(change=change)
        if rule.stopping.watches_residual:  # whether there are two shows without counting
            negatives = lanes.where(total < lowest, zero + 2, 1)
            return found._replace(sums=ResidualSums(negatives, total, zero, zero), lowest=lowest)
        sums = ResidualSums(negatives, total, squares, zero)
        return found._replace(sums=sums, largest=largest if rule.adapts_penalty else zero)


def march(
    groups: Sequence[Beams], plan: Plan, options: LoopVariant, p: Value, coming: Memory
) -> list[Found]:
    """Of one block or two. The rows from `coming` on are fetched."""
    variant = groups[0].block.variant
    marchers = [_Marcher(beams, plan, options, p) for beams in groups]
    negatives = Tally(variant.zero)
    for channels, end in plan.falling():
        for i in channels:
            coming.prefetch(i * (variant.width * len(groups)))
            residuals = [marcher.take(i) for marcher in marchers]
            negatives.add(residuals[0], residuals[-1])
        for marcher in marchers:
            marcher.cross(end)
    return [one.found(count) for one, count in zip(marchers, negatives.counts(), strict=False)]


def heaviest_weight(block: Block, options: LoopVariant, known: Statistics, found: Found) -> Array:
    """A bound on what the rule gives."""
    one = block.variant.zero + 1
    if not RULES[options.rule].exceeds_one:
        return one
    return lanes.maximum(RULES[options.rule].weights(XP, found.lowest, known), one)


def reweigh(block: Block, options: LoopVariant, known: Statistics, found: Found) -> WeightSums:
    """Apply the rule, unless the march has, or the next elimination will."""
    rule, width, precision = RULES[options.rule], block.variant.width, block.variant.precision
    if rule.is_stepwise or options.puts_off_rule:
        return found.change
    change = Variable(found.change)
    for first, count in runs(0, block.n, _AT_ONCE):
        y, z = (block.plane(k).load(first * width, count * width) for k in (VALUE, BASELINE))
        ruled = _ruled(block, options, y - z, each(functools.partial(lanes.tiled, count), known))
        for j in range(count):
            i, (e, new) = first + j, (lanes.part(v, j * width, width) for v in (y - z, ruled))
            h, old = new, block.read(RULED if rule.adapts_penalty else WEIGHT, i)
            if rule.adapts_penalty:
                h = reweighting.adapted(XP, new, e, found.largest, precision)
                block.write(RULED, i, new)
            if options.guards_pieces and rule.drops_points:
                h = reweighting.unless_tied(XP, e, old, new, precision)
            _replace_weight(block, options, i, block.read(WEIGHT, i), h)
            change.value = summed(change.value, reweighting.weight_terms(old, new))
    return change.value
