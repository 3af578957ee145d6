"""The whole reweighting loop in one kernel. A finished spectrum gives its lane to the next."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
from numba import types

from ..._base.protocols import Array
from ..._mathematics import reweighting
from ..._mathematics.problem import RuleName
from ..._mathematics.reweighting import ResidualSums, Scaling, SpectrumSums, Statistics, WeightSums
from ..._mathematics.rules import RULES
from ..precision import SIZE_LIMITS
from . import access, exchange, lanes, pieces, sweeps
from .block import (
    ALIGNMENT,
    NO_JOB,
    LaneBlock,
    gather_whole,
    new_block,
    one_lane,
    one_value_each,
    read,
    write,
)
from .jit import CpuVariant, Kernel, array_type, compile_kernel, inlined, record_type
from .sweeps import BASELINE, LAST_WEIGHT, VALUE, WEIGHT, SweepInputs

#: Spectra that take fewer passes than this finish close together. It then pays to wait for all of
#: them, and refill the lanes at once.
_FEW_PASSES = 14


class LoopResults(NamedTuple):
    baselines: np.ndarray
    weights: np.ndarray  # empty if they are not wanted
    passes: np.ndarray
    converged: np.ndarray


def slots_needed(spacing: int, name: RuleName) -> int:
    """A rule that adapts the penalty keeps its own weights in a last slot."""
    last = sweeps.STEP if spacing == sweeps.IN_SLOTS else sweeps.OFFSET
    return 1 + last + RULES[name].adapts_penalty


def vectors_needed(n: int, slots: int, width: int) -> int:
    """The narrow stage, and then the block, with three excluded channels."""
    stage = -(-(exchange.STAGE_SLOTS * n + ALIGNMENT) // width)
    return stage + (n + 3) * slots


@inlined
def _replace_weight(
    block: LaneBlock, i: int, new: Array, sums: WeightSums, keeps_last: bool
) -> WeightSums:
    old = read(block, i, WEIGHT)
    if keeps_last:
        write(block, i, LAST_WEIGHT, old)
    write(block, i, WEIGHT, new)
    sums = lanes.add_each(sums, reweighting.weight_terms(old, new))
    return sums


@inlined
def _replace_adapted(
    block: LaneBlock, i: int, new: Array, adapted: Array, is_first: Array, sums: WeightSums
) -> WeightSums:
    ruled, last = block.slots - 1, read(block, i, WEIGHT)
    old = lanes.where(is_first, last, read(block, i, ruled))
    write(block, i, LAST_WEIGHT, last)
    write(block, i, WEIGHT, adapted)
    write(block, i, ruled, new)
    sums = lanes.add_each(sums, reweighting.weight_terms(old, new))
    return sums


@inlined
def _some_significant(block: LaneBlock, n: int, scaling: Scaling, busy: Array) -> Array:
    """The stop test asks only whether this count is 0, which a channel or two usually settle."""
    count = block.zero
    for i in range(n):
        e = read(block, i, VALUE) - read(block, i, BASELINE)
        count = count + reweighting.residual_terms(lanes, e, scaling).significant
        if not lanes.any(busy & (count == 0)):
            break
    return count


@inlined
def _four(block: LaneBlock, i: int, slot: int) -> Array:
    a, b = read(block, i, slot), read(block, i + 1, slot)
    values: Array = lanes.joined(a, b, read(block, i + 2, slot), read(block, i + 3, slot))
    return values


@inlined
def _fourfold(known: Statistics) -> Statistics:
    t, mean, std, total, p, k = known
    return Statistics(
        lanes.joined(t, t, t, t),
        lanes.joined(mean, mean, mean, mean),
        lanes.joined(std, std, std, std),
        lanes.joined(total, total, total, total),
        lanes.joined(p, p, p, p),
        lanes.joined(k, k, k, k),
    )


@functools.cache
def kernel(variant: CpuVariant, name: RuleName, spacing: int) -> Kernel:
    width, order, limit = variant.width, variant.order, SIZE_LIMITS[variant.computed]
    rule, stopping, drops_points, adapts_penalty, *_ = RULES[name]
    slots = slots_needed(spacing, name)
    needs_negatives, watches_residual = stopping
    precision = reweighting.precision(variant.stored, variant.computed)
    # Under these rules spectra stop a few at a time, and few lanes are exchanged faster singly.
    few_lanes = width // 4 if needs_negatives and not watches_residual else 0

    def reweight(
        share: tuple[int, int],
        stop: np.ndarray,
        inputs: SweepInputs,
        settings: reweighting.LoopSettings,
        results: LoopResults,
        scratch: np.ndarray,
        table: np.ndarray,
    ) -> None:
        zero, (_, m, n), edges = lanes.zeros(scratch, width), inputs.x.shape, inputs.edges
        one, keeps_weights = lanes.ones_like(zero), results.weights.size > 0
        guards_pieces = pieces.need_guarding(inputs) and not adapts_penalty
        keeps_last = keeps_weights or guards_pieces
        starts, jobs, moving = table[0], table[1], table[2]
        stage = new_block(scratch, starts, lanes.zeros(scratch, 1), 1, exchange.STAGE_SLOTS, m)
        block = new_block(stage.data[stage.slots * n :], starts, zero, width, slots, m)
        for lane in range(width):
            jobs[lane] = NO_JOB
        for i in range(n, n + 3):
            write(block, i, VALUE, lanes.full_like(zero, math.nan))
            write(block, i, WEIGHT, zero)
        waiting, finished, passes_made = share[0], 0, 0
        busy, t, inverse_lam = zero > 0, zero, one
        scaling, spectrum = Scaling(zero, one, one, zero), SpectrumSums(one, one, one, one)
        known = reweighting.first_statistics(lanes, spectrum, scaling, settings)
        while True:
            # Fill idle lanes.
            usual = (passes_made + 7) / (finished + 1)
            idle = width - (waiting - share[0] - finished)
            patience = 2 * usual if usual < _FEW_PASSES else 0.0
            if waiting < share[1] and idle and not lanes.any(busy & (t < patience)):
                free, taken = ~busy, zero
                for lane in range(width):
                    moving[lane] = NO_JOB
                    if jobs[lane] == NO_JOB and waiting < share[1]:
                        jobs[lane] = moving[lane] = waiting
                        taken, waiting = lanes.put(taken, lane, 1), waiting + 1
                        if few_lanes and idle <= few_lanes:
                            own, this = one_lane(block, lane, stage.zero), lanes.put(zero, lane, 1)
                            single = exchange.admit(
                                own, stage, inputs, moving[lane:], stage.zero == 0, precision
                            )
                            scaling = lanes.where_each(this > 0, single[0], scaling)
                            spectrum = lanes.where_each(this > 0, single[1], spectrum)
                if idle > few_lanes:
                    fresh = exchange.admit(block, block, inputs, moving, free, precision)
                    scaling = lanes.where_each(free, fresh[0], scaling)
                    spectrum = lanes.where_each(free, fresh[1], spectrum)
                if spacing == sweeps.IN_SLOTS:
                    gather_whole(block, inputs.flexibility, jobs, sweeps.FLEXIBILITY)
                    gather_whole(block, inputs.steps, jobs, sweeps.STEP)
                known = reweighting.first_statistics(lanes, spectrum, scaling, settings)
                inverse_lam = 1 / one_value_each(block, inputs.lam, jobs)
                busy, t = busy | (taken > 0), lanes.where(free, 0, t)
            if not lanes.any(busy) or access.is_set(stop):
                return

            # Solve, and replace the weights.
            t, level, largest = t + 1, zero, zero
            recursion = sweeps.Recursion(order, limit, spacing, inputs, inverse_lam, False)
            residual = ResidualSums(zero, zero, zero, zero)
            change = WeightSums(zero, zero)
            for piece in range(edges.size - 2, -1, -1):
                point = sweeps.eliminate(block, recursion, piece, True, False)
                level = level + point.level
                for i in range(edges[piece + 1] - 1, edges[piece] - 1, -1):
                    e = read(block, i, VALUE) - point.level
                    point = sweeps.substitute(block, recursion, i, point, False)
                    terms = reweighting.residual_terms(lanes, e, scaling)
                    residual = lanes.add_each(residual, terms)
                    if adapts_penalty:
                        largest = lanes.where(lanes.abs(e) > largest, lanes.abs(e), largest)
                    if not needs_negatives:
                        new = lanes.where(e == e, rule(lanes, e, known), 0)
                        change = _replace_weight(block, i, new, change, keeps_last)
            significant = _some_significant(block, n, scaling, busy)
            residual = ResidualSums(residual[0], residual[1], residual[2], significant)
            evidence = reweighting.Evidence(t, level, spectrum, residual, change)
            verdict = reweighting.verdict(stopping, evidence, settings)
            is_decided = watches_residual and not lanes.any(busy & verdict.goes_on)
            if needs_negatives and (keeps_weights or not is_decided):
                # A rule is a long chain of operations. Four channels at once fill its waits.
                wide = _fourfold(reweighting.statistics(lanes, known, t, residual, precision))
                for i in range(0, n, 4):
                    four = _four(block, i, VALUE) - _four(block, i, BASELINE)
                    each = lanes.quarters(lanes.where(four == four, rule(lanes, four, wide), 0))
                    for j in range(4):
                        if adapts_penalty:
                            e = lanes.quarters(four)[j]
                            h = reweighting.adapted(lanes, each[j], e, largest, precision)
                            change = _replace_adapted(block, i + j, each[j], h, t == 1, change)
                        else:
                            change = _replace_weight(block, i + j, each[j], change, True)
            if guards_pieces and not is_decided:
                if drops_points:
                    pieces.keep_ties(block, n, precision)
                change = pieces.keep_anchors(block, recursion, busy)
                residual = reweighting.unless_stuck(lanes, residual, change)
            evidence = reweighting.Evidence(t, level, spectrum, residual, change)
            verdict = reweighting.verdict(stopping, evidence, settings)

            # Write out what has stopped.
            done, busy, count = busy & ~verdict.goes_on, busy & verdict.goes_on, 0
            if not lanes.any(done):
                continue
            for lane in range(width):
                moving[lane] = NO_JOB
                if lanes.get(done, lane):
                    moving[lane], jobs[lane], passes = jobs[lane], NO_JOB, int(lanes.get(t, lane))
                    results.passes.flat[moving[lane]] = passes
                    results.converged.flat[moving[lane]] = lanes.get(verdict.converged, lane)
                    count, finished, passes_made = count + 1, finished + 1, passes_made + passes
            spoiler = lanes.where(verdict.failed, math.nan, zero)
            for j in range(1 + keeps_weights):
                offset, scale = (spoiler, one) if j else (scaling.offset + spoiler, scaling.scale)
                slot, out = LAST_WEIGHT if j else BASELINE, results[:2][j]
                if not few_lanes or count > few_lanes:
                    exchange.release(
                        block, block, slot, Scaling(offset, scale, one, one), out, moving
                    )
                    continue
                for lane in range(width):
                    if moving[lane] != NO_JOB:
                        shift = lanes.full_like(stage.zero, lanes.get(offset, lane))
                        size = lanes.full_like(stage.zero, lanes.get(scale, lane))
                        own = one_lane(block, lane, stage.zero)
                        undoing = Scaling(shift, size, size, size)
                        exchange.release(own, stage, slot, undoing, out, moving[lane:])

    out = array_type(variant.stored, 3)
    status = (array_type(dtype, 2) for dtype in ("int32", "boolean"))
    arguments = (
        types.UniTuple(types.intp, 2),
        array_type("uint8"),
        sweeps.inputs_type(variant),
        record_type(reweighting.LoopSettings, *[types.float64] * 4),
        record_type(LoopResults, out, out, *status),
        array_type(variant.computed),
        array_type("intp", 2),
    )
    return compile_kernel(reweight, arguments, *variant, name, spacing)
