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
from ..._mathematics.reweighting import Precision, Scaling, SpectrumSums, WeightSums
from ..._mathematics.rules import RULES
from ..precision import SIZE_LIMITS
from . import lanes, sweeps
from .block import (
    NO_JOB,
    Block,
    aim,
    gather,
    gather_whole,
    new_block,
    one_value_each,
    read,
    scatter,
    write,
)
from .jit import Kernel, Variant, array_type, compile_kernel, inlined, record_type
from .sweeps import BASELINE, VALUE, WEIGHT, Inputs

# Between passes the gains are not needed, and their slots hold these.
_NEW_VALUES, _NEW_WEIGHTS = sweeps.LEVEL_GAIN, sweeps.SLOPE_GAIN
_LAST_WEIGHTS = sweeps.LEVEL_GAIN
#: Channels are moved and worked on in runs that stay in the first-level cache.
_RUN = 16
#: A refill costs half a pass, for however many lanes. Spectra that take fewer passes than this
#: finish close together, and it pays to wait for all of them.
_FEW_PASSES = 14


class Results(NamedTuple):
    baselines: np.ndarray
    weights: np.ndarray  # empty if they are not wanted
    passes: np.ndarray
    converged: np.ndarray


@inlined
def _is_included(block: Block, i: int, has_weights: bool) -> Array:
    is_excluded: Array = (read(block, i, _NEW_WEIGHTS) if has_weights else block.zero) < 0
    return ~is_excluded


@inlined
def _admit(
    block: Block, inputs: Inputs, jobs: np.ndarray, free: Array, precision: Precision
) -> tuple[Scaling, SpectrumSums]:
    """Put scaled spectra in the `free` lanes. An excluded channel is NaN, with weight 0."""
    zero, n, has_weights = block.zero, inputs.x.shape[2], inputs.weights.size > 0
    if has_weights:
        gather_whole(block, inputs.weights, jobs, _NEW_WEIGHTS)
    aim(block, inputs.x, jobs, 0)
    lowest, highest = lanes.full_like(zero, math.inf), lanes.full_like(zero, -math.inf)
    for first in range(0, n, _RUN):
        last = min(first + _RUN, n)
        gather(block, inputs.x, _NEW_VALUES, first, last)
        for i in range(first, last):
            x = lanes.where(
                _is_included(block, i, has_weights), read(block, i, _NEW_VALUES), math.nan
            )
            lowest = lanes.where(x < lowest, x, lowest)
            highest = lanes.where(x > highest, x, highest)
    scaling = reweighting.scaling(lanes, lowest, highest, precision)
    sums = SpectrumSums(zero, zero, zero, zero)
    for i in range(n):
        included = _is_included(block, i, has_weights)
        y = reweighting.scaled(read(block, i, _NEW_VALUES), scaling)
        sums = lanes.add_each(sums, reweighting.spectrum_terms(lanes, y, included, scaling))
        h = read(block, i, _NEW_WEIGHTS) if has_weights else lanes.ones_like(zero)
        y, h = lanes.where(included, y, math.nan), lanes.where(included, h, 0)
        write(block, i, VALUE, lanes.where(free, y, read(block, i, VALUE)))
        write(block, i, WEIGHT, lanes.where(free, h, read(block, i, WEIGHT)))
    return scaling, sums


@inlined
def _release(block: Block, slot: int, scaling: Scaling, out: np.ndarray, jobs: np.ndarray) -> None:
    aim(block, out, jobs, NO_JOB)
    for first in range(0, out.shape[2], _RUN):
        last = min(first + _RUN, out.shape[2])
        for i in range(first, last):
            write(block, i, slot, reweighting.restored(read(block, i, slot), scaling))
        scatter(block, slot, out, first, last)


@inlined
def _replace_weight(
    block: Block, i: int, e: Array, new: Array, sums: WeightSums, keeps_last: bool
) -> WeightSums:
    old, new = read(block, i, WEIGHT), lanes.where(e == e, new, 0)
    if keeps_last:
        write(block, i, _LAST_WEIGHTS, old)
    write(block, i, WEIGHT, new)
    sums = lanes.add_each(sums, reweighting.weight_terms(old, new))
    return sums


def slots_needed(spacing: int) -> int:
    return 1 + (sweeps.STEP if spacing == sweeps.IN_SLOTS else sweeps.OFFSET)


@functools.cache
def kernel(variant: Variant, name: RuleName, spacing: int) -> Kernel:
    width, order, limit = variant.width, variant.order, SIZE_LIMITS[variant.computed]
    slots, (rule, stopping) = slots_needed(spacing), RULES[name]
    needs_negatives, watches_residual = stopping
    precision = reweighting.precision(variant.stored, variant.computed)

    def reweight(
        share: tuple[int, int],
        inputs: Inputs,
        settings: reweighting.Settings,
        results: Results,
        scratch: np.ndarray,
        table: np.ndarray,
    ) -> None:
        zero, (_, m, n), edges = lanes.zeros(scratch, width), inputs.x.shape, inputs.edges
        one, keeps_weights = lanes.ones_like(zero), results.weights.size > 0
        block = new_block(scratch, table[0], zero, width, slots, m)
        jobs, moving = table[1], table[2]
        for lane in range(width):
            jobs[lane] = NO_JOB
        waiting, finished, passes_made = share[0], 0, 0
        busy, t, inverse_lam = zero > 0, zero, one
        scaling, spectrum = Scaling(zero, one, one, zero), SpectrumSums(one, one, one, one)
        known = reweighting.first_statistics(lanes, spectrum, scaling, settings)
        while True:
            usual = (passes_made + 7) / (finished + 1)
            patience = 2 * usual if usual < _FEW_PASSES else 0.0
            if waiting < share[1] and lanes.any(~busy) and not lanes.any(busy & (t < patience)):
                free, taken = ~busy, zero
                for lane in range(width):
                    moving[lane] = NO_JOB
                    if jobs[lane] == NO_JOB and waiting < share[1]:
                        jobs[lane] = moving[lane] = waiting
                        taken, waiting = lanes.put(taken, lane, 1), waiting + 1
                new_scaling, new_spectrum = _admit(block, inputs, moving, free, precision)
                if spacing == sweeps.IN_SLOTS:
                    gather_whole(block, inputs.flexibility, jobs, sweeps.FLEXIBILITY)
                    gather_whole(block, inputs.steps, jobs, sweeps.STEP)
                scaling = lanes.where_each(free, new_scaling, scaling)
                spectrum = lanes.where_each(free, new_spectrum, spectrum)
                known = reweighting.first_statistics(lanes, spectrum, scaling, settings)
                inverse_lam = 1 / one_value_each(block, inputs.lam, jobs)
                busy, t = busy | (taken > 0), lanes.where(free, 0, t)
            if not lanes.any(busy):
                return

            t, level = t + 1, zero
            recursion = sweeps.Recursion(order, limit, spacing, inputs, inverse_lam)
            residual = reweighting.ResidualSums(zero, zero, zero, zero)
            change = WeightSums(zero, zero)
            for piece in range(edges.size - 1):
                point = sweeps.eliminate(block, recursion, piece, True, False)
                level = level + point.level
                for i in range(edges[piece + 1] - 1, edges[piece] - 1, -1):
                    e = read(block, i, VALUE) - point.level
                    point = sweeps.substitute(block, recursion, i, point, False)
                    residual = lanes.add_each(
                        residual, reweighting.residual_terms(lanes, e, scaling)
                    )
                    if not needs_negatives:
                        new = rule(lanes, e, known)
                        change = _replace_weight(block, i, e, new, change, keeps_weights)
            evidence = reweighting.Evidence(t, level, spectrum, residual, change)
            verdict = reweighting.verdict(stopping, evidence, settings)
            is_decided = watches_residual and not lanes.any(busy & verdict.goes_on)
            if needs_negatives and (keeps_weights or not is_decided):
                known = reweighting.statistics(lanes, known, t, residual, precision)
                for i in range(n):
                    e = read(block, i, VALUE) - read(block, i, BASELINE)
                    change = _replace_weight(
                        block, i, e, rule(lanes, e, known), change, keeps_weights
                    )
                if not watches_residual:
                    evidence = reweighting.Evidence(t, level, spectrum, residual, change)
                    verdict = reweighting.verdict(stopping, evidence, settings)

            done, busy = busy & ~verdict.goes_on, busy & verdict.goes_on
            if not lanes.any(done):
                continue
            for lane in range(width):
                moving[lane] = NO_JOB
                if lanes.get(done, lane):
                    moving[lane], jobs[lane], passes = jobs[lane], NO_JOB, int(lanes.get(t, lane))
                    results.passes.flat[moving[lane]] = passes
                    results.converged.flat[moving[lane]] = lanes.get(verdict.converged, lane)
                    finished, passes_made = finished + 1, passes_made + passes
            spoiler = lanes.where(verdict.failed, math.nan, zero)
            for j in range(1 + keeps_weights):
                offset, scale = (zero, one) if j else (scaling.offset, scaling.scale)
                undoing = Scaling(offset + spoiler, scale, one, zero)
                _release(block, _LAST_WEIGHTS if j else BASELINE, undoing, results[:2][j], moving)

    out = array_type(variant.stored, 3)
    arguments = (
        types.UniTuple(types.intp, 2),
        sweeps.inputs_type(variant),
        record_type(reweighting.Settings, *[types.float64] * 4),
        record_type(Results, out, out, array_type("int32", 2), array_type("boolean", 2)),
        array_type(variant.computed),
        array_type("intp", 2),
    )
    return compile_kernel(reweight, arguments, *variant, name, spacing)
