"""Taking spectra into the lanes of a reweighting kernel, and results out of them."""

from __future__ import annotations

import math
from typing import Generic, NamedTuple, TypeVar

import numba

from ...._base.protocols import Array
from ...._mathematics import reweighting
from ...._mathematics.problem import RuleName
from ...._mathematics.reweighting import LoopSettings, Scaling, SpectrumSums, Verdict
from ...._mathematics.rules import RULES, asls
from ..jit import array_type, record_type
from ..traced import lanes
from ..traced.flow import Variable, branches, span, summed, when, while_, whole
from ..traced.lanes import XP
from ..traced.memory import Memory
from . import coarse_start
from .block import (
    BASELINE,
    NO_JOB,
    RULED,
    SPARE,
    VALUE,
    WEIGHT,
    Block,
    CpuVariant,
    Jobs,
    SweepInputs,
    inputs_type,
)
from .segments import Plan

_Stored = TypeVar("_Stored")


class LoopVariant(NamedTuple):
    rule: RuleName
    blocks: int
    has_weights: bool
    keeps_weights: bool
    guards_pieces: bool  # without breaks and repeated positions, the stop test is guard enough
    starts_coarse: bool

    @property
    def keeps_gains(self) -> bool:
        """The weights of asPLS span 14 decades, which would leave segments of one channel."""
        return RULES[self.rule].adapts_penalty

    @property
    def puts_off_rule(self) -> bool:
        """If the stop test needs no weights, the rule can run inside the next elimination."""
        return RULES[self.rule].stopping.watches_residual and not self.guards_pieces


class LoopResults(NamedTuple, Generic[_Stored]):
    baselines: _Stored
    passes: _Stored
    converged: _Stored
    weights: _Stored  # empty if they are not wanted


def loop_arguments(variant: CpuVariant) -> tuple[numba.types.Type, ...]:
    """The share of the jobs, the stop flag, inputs, settings, results, scratch and a table."""
    out = array_type(variant.stored, 3)
    return (
        numba.types.UniTuple(numba.types.intp, 2),
        array_type("uint8"),
        inputs_type(variant),
        record_type(LoopSettings, *[numba.types.float64] * 4),
        record_type(LoopResults, out, array_type("int32", 2), array_type("boolean", 2), out),
        array_type(variant.computed),
        array_type("intp"),
    )


class Spectrum(NamedTuple):
    """What a lane knows from the start."""

    scaling: Scaling
    lam: Array
    sums: SpectrumSums


def _stage(
    block: Block, inputs: SweepInputs[Memory], jobs: Jobs, has_weights: bool
) -> tuple[Scaling, Array, Array]:
    """Put the spectra in the plane of the baselines, and any starting weights in the spare one.

    With the scaling come the largest weight, and whether the weights let AsLS have a coarse start.
    """
    zero = block.variant.zero
    heaviest = Variable(zero if has_weights else zero + 1)
    ones, excluded = Variable(zero if has_weights else zero + block.n), Variable(zero)
    for i, weight in jobs.rows(inputs.weights).read(0, block.n) if has_weights else ():
        block.write(SPARE, i, weight)
        heaviest.value = lanes.maximum(weight, heaviest.value)
        for count, flags in ((ones, weight == 1), (excluded, weight < 0)):
            count.value = count.value + lanes.where(flags, zero + 1, 0)
    lowest, highest = Variable(zero + math.inf), Variable(zero - math.inf)
    for i, x in jobs.rows(inputs.x).read(0, block.n):
        x = lanes.where(block.read(SPARE, i) < 0, math.nan, x) if has_weights else x
        block.write(BASELINE, i, x)
        lowest.value = lanes.minimum(x, lowest.value)
        highest.value = lanes.maximum(x, highest.value)
    scaling = reweighting.scaling(XP, lowest.value, highest.value, block.variant.precision)
    is_even = ones.value + excluded.value == block.n
    return scaling, heaviest.value, is_even & (ones.value >= coarse_start.LEAST_CHANNELS)


def admit(
    block: Block,
    coarse: Block,
    plan: Plan,
    inputs: SweepInputs[Memory],
    jobs: Jobs,
    free: Array,
    options: LoopVariant,
    settings: LoopSettings,
) -> tuple[Spectrum, Array, Array]:
    """Put scaled spectra in the `free` lanes. An excluded channel is NaN, with weight 0.

    Also returns the largest weight, and the passes made: a coarse start counts as the first.
    """
    zero, lam = block.variant.zero, jobs.one_value_each(inputs.lam)
    scaling, heaviest, starts_even = _stage(block, inputs, jobs, options.has_weights)
    is_seeded = starts_even & (lam >= coarse_start.LEAST_LAM)
    sums = Variable(SpectrumSums(*[zero] * 4))
    rule, known = RULES[options.rule], block.variant.knowing_only(settings.p)
    seed = coarse_start.CoarseStart(coarse, block, scaling, known, options.has_weights)
    # Where no weight is 0, a bad value spoils the baseline, and needs no sum to show it.
    needs_magnitude = options.has_weights or rule.stopping.watches_residual

    def take_channels(spares_others: bool) -> None:
        unguessed = ((i, zero) for i in span(0, block.n))
        for i, guess in seed.baseline() if options.starts_coarse else unguessed:
            y = lanes.rounded(reweighting.scaled(block.read(BASELINE, i), scaling))
            h = start = block.read(SPARE, i) if options.has_weights else zero + 1
            if options.starts_coarse:
                seeded = asls(XP, y - guess, known)
                h = lanes.where(is_seeded, seeded, start)
            h = lanes.where(start < 0, 0, h)
            planes = ((VALUE, y), (WEIGHT, h), (RULED, h))[: 2 + rule.adapts_penalty]
            for plane, new in planes:
                kept = lanes.merged(free, new, block.read(plane, i)) if spares_others else new
                block.write(plane, i, kept)
            terms = reweighting.spectrum_terms(XP, y, ~(start < 0), scaling)
            if not rule.uses_spread:
                terms = SpectrumSums(zero, zero, zero, terms.magnitude if needs_magnitude else zero)
            sums.value = summed(sums.value, terms)

    if options.starts_coarse:
        seed.solve(plan, lam, free & is_seeded)
    with branches(lanes.any(~free)) as (some_are_busy, all_are_free):
        with some_are_busy:
            take_channels(spares_others=True)
        with all_are_free:
            take_channels(spares_others=False)
    made = lanes.where(is_seeded, zero + options.starts_coarse, 0)
    return Spectrum(scaling, lam, sums.value), heaviest, made


def some_significant(block: Block, scaling: Scaling, busy: Array) -> Array:
    """The stop test asks only whether this count is 0, which a channel or two usually settle."""
    count, i = Variable(block.variant.zero), Variable(whole(0))
    with while_(lambda: (i.value < block.n) & lanes.any(busy & (count.value == 0))):
        e = block.read(VALUE, i.value) - block.read(BASELINE, i.value)
        count.value = count.value + reweighting.residual_terms(XP, e, scaling).significant
        i.value = i.value + 1
    return count.value


def release(
    block: Block,
    jobs: Jobs,
    done: Array,
    passes: Array,
    verdict: Verdict,
    scaling: Scaling,
    results: LoopResults[Memory],
    weights: int,
) -> None:
    """The lanes that are `done` write their results, and give up their jobs.

    `weights` is the plane that holds those of the last solve.
    """
    leaving = jobs.only(done)
    for lane in span(0, block.variant.width):
        with when(lanes.get(done, lane)):
            job, jobs.numbers[lane] = jobs.numbers[lane], NO_JOB
            results.passes[job] = lanes.get(passes, lane)
            results.converged[job] = lanes.get(verdict.converged, lane)
    spoiler, dump = lanes.where(verdict.failed, math.nan, block.variant.zero), block.plane(SPARE)
    scaling = scaling._replace(offset=scaling.offset + spoiler)
    leaving.rows(results.baselines, dump).write(
        0, block.n, lambda i: reweighting.restored(block.read(BASELINE, i), scaling)
    )
    with when(results.weights.is_given):
        leaving.rows(results.weights, dump).write(
            0, block.n, lambda i: block.read(weights, i) + spoiler
        )
