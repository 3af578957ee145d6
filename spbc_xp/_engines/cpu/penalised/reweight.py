"""The whole reweighting loop in one kernel. A finished spectrum gives its lane to the next.

A march waits on its own results, so two blocks march side by side. All else fills the registers
of AVX2, and takes one block at a time. With AVX-512, some rules have one wide block instead.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import NamedTuple

from ...._base.protocols import Array, Value
from ...._mathematics import reweighting
from ...._mathematics.reweighting import (
    Evidence,
    LoopSettings,
    Scaling,
    SpectrumSums,
    Statistics,
)
from ...._mathematics.rules import RULES
from ..jit import Kernel
from ..traced import lanes
from ..traced.compiling import compile_traced
from ..traced.flow import Variable, branches, chosen, return_if, span, when, while_, whole
from ..traced.lanes import XP
from ..traced.memory import Memory
from . import coarse_start, exchange, passes, pieces
from .block import LAST_WEIGHT, NO_JOB, WEIGHT, Block, CpuVariant, Jobs, SweepInputs, row_of
from .exchange import LoopResults, LoopVariant, Spectrum
from .segments import Beams, Plan, has_many_axes, lay_axis, measure_axis

#: Spectra that take fewer passes than this finish close together. It then pays to wait for all of
#: a block's, and refill its lanes at once.
_FEW_PASSES = 14


class _Lanes(NamedTuple):
    """The state of those of one block."""

    spectrum: Spectrum
    busy: Array
    passes: Array
    heaviest: Array  # a bound on the weights
    is_delicate: Array  # as `sweeps.eliminate` has found
    known: Statistics  # for a rule that is put off


class _Loop:
    """Writes the kernel. `k` is the number of a block."""

    def __init__(
        self,
        options: LoopVariant,
        first: Block,
        share: tuple[Array, Array],
        inputs: SweepInputs[Memory],
        settings: LoopSettings,
        results: LoopResults[Memory],
        plan: Plan,
    ) -> None:
        self.options, self.first, self.plan, self.variant = options, first, plan, first.variant
        self.inputs, self.settings, self.results = inputs, settings, results
        self.waiting, self.end = Variable(share[0]), share[1]
        self.finished, self.passes_made = Variable(whole(0)), Variable(whole(0))
        zero, one = self.variant.zero, self.variant.zero + 1
        spectrum = Spectrum(Scaling(*[one] * 4), one, SpectrumSums(*[one] * 4))
        idle = _Lanes(spectrum, zero > 0, zero, zero, zero > 0, Statistics(*[one] * 6))
        self.states = Variable(idle, options.blocks)
        self.found = Variable(passes.Found.nothing(zero), options.blocks)
        self.is_planned = Variable(whole(0))
        self.has_axis = Variable(whole(0), options.blocks)
        self.numbers = Memory.of_wholes(options.blocks * self.variant.width)
        for lane in span(0, options.blocks * self.variant.width):
            self.numbers[lane] = NO_JOB

    def jobs(self, k: Array) -> Jobs:
        numbers = self.numbers.after(k * self.variant.width)
        return Jobs(self.variant, numbers, self.inputs.x.shape[1])

    def beams(self, k: Value) -> Beams:
        state = self.states.at(k).value
        heaviest = lanes.where(state.busy, state.heaviest, 0)
        return Beams(self.first.later(k), state.spectrum.lam, heaviest)

    def is_busy(self, k: Value) -> Array:
        return lanes.any(self.states.at(k).value.busy)

    def busy_blocks(self) -> Iterator[Array]:
        for k in span(0, self.options.blocks):
            with when(self.is_busy(k)):
                yield k

    def refill(self, k: Array) -> None:
        state, jobs, block = self.states.at(k).value, self.jobs(k), self.first.later(k)
        usual = (self.passes_made.value + 7) // (self.finished.value + 1)
        patience, free = lanes.where(usual < _FEW_PASSES, 2 * usual, 0), ~state.busy
        is_young = lanes.any(state.busy & (state.passes < patience))
        if self.options.puts_off_rule:  # new spectra would overwrite the baselines that it needs
            is_young = lanes.any(state.busy)
        with when((self.waiting.value < self.end) & lanes.any(free) & ~is_young):
            # A lane that takes no job reads the row of one that does.
            sources = jobs._replace(numbers=Memory.of_wholes(self.variant.width))
            taken, first = Variable(self.variant.zero), self.waiting.value
            for lane in span(0, self.variant.width):
                sources.numbers[lane] = first
                with when((jobs.numbers[lane] == NO_JOB) & (self.waiting.value < self.end)):
                    jobs.numbers[lane] = sources.numbers[lane] = self.waiting.value
                    taken.value = lanes.put(taken.value, lane, 1)
                    self.waiting.value = self.waiting.value + 1
            if self.variant.is_uneven:
                with when((self.has_axis.at(k).value == 0) | has_many_axes(self.inputs)):
                    lay_axis(block, self.inputs, sources, free)
                    if not self.options.keeps_gains:
                        measure_axis(block)
                    self.has_axis.at(k).value = whole(1)
            variant, n = coarse_start.shape(self.variant, block.n)
            coarse = Block(variant, self.first.later(self.options.blocks).data, n)
            spectrum, heaviest, made = exchange.admit(
                block, coarse, self.plan, self.inputs, sources, free, self.options, self.settings
            )
            is_taken = taken.value > 0
            fresh = _Lanes(spectrum, is_taken, made, heaviest, self.variant.zero > 0, state.known)
            self.states.at(k).value = chosen(free, fresh, state)
            self.is_planned.value = whole(0)

    def renew_plan(self) -> None:
        numbers = range(0 if self.options.keeps_gains else self.options.blocks)
        too_short = self.plan.renew(self.inputs.edges, [self.beams(k) for k in numbers])
        for k, flags in zip(numbers, too_short, strict=True):
            state = self.states.at(k).value
            self.states.at(k).value = state._replace(is_delicate=state.is_delicate | flags)
        self.is_planned.value = whole(1)

    def eliminate(self, k: Array) -> None:
        state, m = self.states.at(k).value, self.inputs.x.shape[1]
        out = row_of(self.results.baselines, self.jobs(k).numbers[0], m)

        def run(put_off: Statistics | None) -> None:
            is_delicate = passes.eliminate(
                self.beams(k), self.plan, self.options, state.busy, state.is_delicate, put_off, out
            )
            self.states.at(k).value = state._replace(
                is_delicate=is_delicate, passes=state.passes + 1
            )

        if not self.options.puts_off_rule:
            return run(None)
        with branches(lanes.any(state.passes > 0)) as (later, first):
            with later:
                run(state.known)
            with first:
                run(None)

    def march(self, *numbers: Value) -> None:
        coming = row_of(self.inputs.x, self.waiting.value, self.inputs.x.shape[1])
        groups, p = [self.beams(k) for k in numbers], self.settings.p
        each = passes.march(groups, self.plan, self.options, p, coming)
        for k, found in zip(numbers, each, strict=True):
            self.found.at(k).value = found

    def finish_pass(self, k: Array) -> None:
        found = self.found.at(k).value
        block, options, state = self.first.later(k), self.options, self.states.at(k).value
        (scaling, _, sums), busy, t, *_ = state
        residual = found.sums._replace(significant=exchange.some_significant(block, scaling, busy))
        known = reweighting.first_statistics(XP, sums, scaling, self.settings)
        known = reweighting.statistics(XP, known, t, residual, self.variant.precision)
        change = passes.reweigh(block, options, known, found)
        heaviest = passes.heaviest_weight(block, options, known, found)
        if options.guards_pieces:
            change = pieces.keep_anchors(block, self.inputs.edges, busy)
            residual = reweighting.unless_stuck(XP, residual, change)
            heaviest = lanes.maximum(state.heaviest, heaviest)
        with when(lanes.any(busy & (heaviest != state.heaviest))):
            self.is_planned.value = whole(0)
        evidence = Evidence(t, found.level, sums, residual, change)
        verdict = reweighting.verdict(RULES[options.rule].stopping, evidence, self.settings)
        # Heavy starting weights say nothing of those that the rule gives.
        is_delicate = state.is_delicate & ((t > 1) | (heaviest == state.heaviest))
        self.states.at(k).value = _Lanes(
            state.spectrum, busy & verdict.goes_on, t, heaviest, is_delicate, known
        )
        done = busy & ~verdict.goes_on
        with when(lanes.any(done)):
            weights = WEIGHT if options.puts_off_rule else LAST_WEIGHT
            exchange.release(block, self.jobs(k), done, t, verdict, scaling, self.results, weights)
            for lane in span(0, self.variant.width):
                with when(lanes.get(done, lane)):
                    self.finished.value = self.finished.value + 1
                    self.passes_made.value = self.passes_made.value + whole(lanes.get(t, lane))

    def run(self, stop: Memory) -> None:
        last = self.options.blocks - 1
        with while_(lambda: ~stop.is_set()):
            for k in span(0, last + 1):
                self.refill(k)
            return_if(~(self.is_busy(0) | self.is_busy(last)))
            with when(self.is_planned.value == 0):
                self.renew_plan()
            for k in self.busy_blocks():
                self.eliminate(k)
            with branches(self.is_busy(0) & self.is_busy(last) & bool(last)) as (both, one):
                with both:
                    self.march(0, last)
                with one:
                    self.march(lanes.where(self.is_busy(0), 0, last))
            for k in self.busy_blocks():
                self.finish_pass(k)


@functools.cache
def kernel(variant: CpuVariant, options: LoopVariant) -> Kernel:
    def reweight(
        share: tuple[Array, Array],
        stop: Memory,
        inputs: SweepInputs[Memory],
        settings: LoopSettings,
        results: LoopResults[Memory],
        scratch: Memory,
        table: Memory,
    ) -> None:
        first = Block(variant, scratch.aligned(), inputs.x.shape[2])
        _Loop(options, first, share, inputs, settings, results, Plan(table)).run(stop)

    return compile_traced(reweight, exchange.loop_arguments(variant), *variant, *options)
