"""The kernel for one solve in which all spectra share a matrix, factored once for each lam."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from numba import types

from ...._base.protocols import Array
from ...._mathematics import step
from ..jit import Kernel, array_type
from ..traced import lanes
from ..traced.compiling import compile_traced
from ..traced.flow import Variable, return_if, span, when
from ..traced.memory import Memory
from .block import NO_JOB, VALUE, Block, CpuVariant, Jobs, SweepInputs, inputs_type, row_of
from .gains import rescaling
from .sweeps import last_point

#: Channels are moved and swept in runs that stay in the first-level cache.
_RUN = 32


class Factors(NamedTuple):
    """What the spectra need of the matrix at one channel."""

    weight: Array
    flexibility: Array
    step: Array
    w: Array
    q: Array
    r: Array
    level_gain: Array
    slope_gain: Array
    per_side: Array
    rescaling: Array
    determinant: Array

    @classmethod
    def at(cls, table: Memory, i: Array, like: Array) -> Factors:
        places = (i * len(cls._fields) + k for k in range(len(cls._fields)))
        return cls(*(lanes.full_like(like, table[place]) for place in places))


def _factor(variant: CpuVariant, inputs: SweepInputs[Memory], job: Array, table: Memory) -> None:
    """With the arithmetic of `KeepingGains`, so that a spectrum has the same bits in either."""
    order, m, zero = variant.order, inputs.x.shape[1], lanes.zeros(variant.computed, 1)

    def at(array: Memory, i: Array | int) -> Array:
        value = Variable(zero + 1)
        with when(array.is_given):
            value.value = row_of(array, job, m)[i]
        return value.value

    inverse_lam = 1 / at(inputs.lam, 0)
    for piece in span(1, inputs.edges.shape[0]):
        matrix = Variable(step.Matrix(zero + 1, zero, zero, zero, zero))
        for i in span(inputs.edges[piece - 1], inputs.edges[piece]):
            flexibility = at(inputs.flexibility, i) * inverse_lam
            distance = at(inputs.steps, i)
            channel = step.Channel(at(inputs.weights, i), flexibility, distance)
            after = step.advance_matrix(order, matrix.value, channel)
            gains = step.gains(order, matrix.value, after, channel)
            factor = rescaling(variant, i, after)[1]
            matrix.value = step.rescaled_matrix(after, factor)
            determinant = step.determinant(order, matrix.value)
            row = Factors(
                channel.weight,
                flexibility,
                distance,
                after.w,
                after.q,
                after.r,
                *gains,
                factor,
                determinant,
            )
            for column, value in enumerate(row):
                table.store(i * len(row) + column, value)


def _advance(block: Block, f: Factors, i: Array, side: Variable[step.Side], weighs: bool) -> None:
    order, rhs = block.variant.order, block.read(VALUE, i)
    if weighs:
        rhs = lanes.where(f.weight > 0, rhs * f.weight, 0)
    block.write(VALUE, i, step.offset(order, side.value, f.per_side))
    channel = step.Channel(f.weight, f.flexibility, f.step)
    after = step.Matrix(f.w, f.w, f.q, f.r, f.determinant)  # its p is not used
    side.value = step.advance_side(order, side.value, channel, after, rhs)
    with when(lanes.get(f.rescaling, 0) != 1):
        side.value = step.rescaled_side(side.value, f.rescaling)


def _retreat(block: Block, f: Factors, i: Array, point: step.Point) -> step.Point:
    order, gains = block.variant.order, step.Gains(f.level_gain, f.slope_gain, f.per_side)
    bend = step.bend_back(order, point, gains, block.read(VALUE, i))
    block.write(VALUE, i, point.level)
    return step.retreat(order, point, f.step, bend)


@functools.cache
def kernel(variant: CpuVariant, weighs: bool) -> Kernel:
    width, order = variant.width, variant.order
    lines = range(0, width, 64 // np.dtype(variant.stored).itemsize)

    def solve_shared(
        blocks: tuple[Array, Array],
        stop: Memory,
        inputs: SweepInputs[Memory],
        low_rank: tuple[Memory, Memory],
        out: Memory,
        scratch: Memory,
        factors: Memory,
    ) -> None:
        """The scratch has a vector for each channel and each score, and then a spare row."""
        (_, m, n), (scores, loadings), zero = out.shape, low_rank, variant.zero
        block, rank = Block(variant, scratch.aligned(), n), scores.shape[1]
        sources, targets = (Jobs(variant, Memory.of_wholes(width), m) for _ in range(2))
        per_lam, dump = (m + (width - 1)) // width, block.data.after((n + rank) * width)
        for index in span(*blocks):
            return_if(stop.is_set())
            row = index % per_lam * width
            job = index // per_lam * m + row
            with when((index == blocks[0]) | (row == 0)):
                _factor(variant, inputs, job, factors)
            for lane in span(0, width):
                nearest = lanes.minimum(row + lane, m - 1)
                sources.numbers[lane] = job - row + nearest
                targets.numbers[lane] = lanes.where(row + lane < m, job + lane, NO_JOB)
                for j in span(0, rank):
                    block.data[(n + j) * width + lane] = scores[nearest * rank + j]
            coming = row_of(inputs.x, job, m).after(n * width)
            for piece in span(1, inputs.edges.shape[0]):
                first, last = inputs.edges[piece - 1], inputs.edges[piece]
                runs, rows = (last - first + (_RUN - 1)) // _RUN, sources.rows(inputs.x)
                side = Variable(step.Side(zero, zero, zero, zero))
                for run in span(0, runs):
                    start = first + run * _RUN
                    end = lanes.minimum(start + _RUN, last)
                    for i, x in rows.read(start, end):
                        block.write(VALUE, i, x)
                    for j in span(0, rank):
                        score = block.read(VALUE, n + j)
                        for i in span(start, end):
                            block.write(
                                VALUE, i, block.read(VALUE, i) - score * loadings[j * n + i]
                            )
                    for i in span(start, end):
                        # The sweeps leave the memory bus idle, so fetch what comes next.
                        for ahead in lines:
                            out.prefetch(job * n + i * width + ahead)
                        _advance(block, Factors.at(factors, i, zero), i, side, weighs)
                determinant = Factors.at(factors, last - 1, zero).determinant
                point = Variable(last_point(order, side.value, determinant))
                rows = targets.rows(out, dump)
                for run in span(runs - 1, -1, -1):
                    start = first + run * _RUN
                    end = lanes.minimum(start + _RUN, last)
                    for i in span(end - 1, start - 1, -1):
                        for ahead in lines:
                            coming.prefetch((n - 1 - i) * width + ahead)
                        point.value = _retreat(block, Factors.at(factors, i, zero), i, point.value)
                    rows.write(start, end, functools.partial(block.read, VALUE))

    arguments = (
        types.UniTuple(types.intp, 2),
        array_type("uint8"),
        inputs_type(variant),
        types.UniTuple(array_type(variant.stored, 2, readonly=True), 2),
        array_type(variant.stored, 3),
        array_type(variant.computed),
        array_type(variant.computed, 2),
    )
    return compile_traced(solve_shared, arguments, *variant, weighs)
