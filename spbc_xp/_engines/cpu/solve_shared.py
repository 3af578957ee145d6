"""The kernel for one solve in which all spectra share a matrix, factored once for each lam."""

from __future__ import annotations

import functools

import numpy as np
from numba import types

from ..._base.protocols import Array
from ..._mathematics import step
from ..precision import SIZE_LIMITS
from . import access, lanes, sweeps
from .block import NO_JOB, LaneBlock, aim, gather, new_block, read, row_start, scatter, write
from .jit import CpuVariant, Kernel, array_type, compile_kernel, inlined
from .sweeps import SweepInputs

# The columns of the table of factors, which has a row for each channel.
_WEIGHT, _FLEXIBILITY, _STEP, _W, _Q, _R, _LEVEL, _SLOPE, _PER_SIDE, _RESCALING, _D = range(11)
FACTORS = _D + 1
#: Channels are moved and swept in runs that stay in the first-level cache.
_RUN = 32


@inlined
def _at(array: np.ndarray, job: int, m: int, i: int, like: Array) -> Array:
    value = array.flat[row_start(array, job, m) + i] if array.size else 1.0
    lane: Array = lanes.full_like(like, value)
    return lane


@inlined
def _factor(
    order: int, limit: float, inputs: SweepInputs, job: int, zero: Array, factors: np.ndarray
) -> None:
    """`zero` is one lane of float64."""
    m, one = inputs.x.shape[1], lanes.ones_like(zero)
    inverse_lam = 1 / _at(inputs.lam, job, m, 0, zero)
    for piece in range(inputs.edges.size - 1):
        matrix = step.Matrix(one, zero, zero, zero, zero)
        for i in range(inputs.edges[piece], inputs.edges[piece + 1]):
            channel = step.Channel(
                _at(inputs.weights, job, m, i, zero),
                _at(inputs.flexibility, job, m, i, zero) * inverse_lam,
                _at(inputs.steps, job, m, i, zero),
            )
            after = step.advance_matrix(order, matrix, channel)
            gains = step.gains(order, matrix, after, channel)
            factor = step.rescaling(lanes, step.size(order, after), limit)
            matrix = step.rescaled_matrix(after, factor)
            d = step.determinant(order, matrix)
            row = channel[:] + (after.w, after.q, after.r) + gains[:] + (factor, d)  # noqa: RUF005
            for column in range(FACTORS):
                access.store(factors, i * FACTORS + column, row[column])


@inlined
def _deflate(
    block: LaneBlock, low_rank: tuple[np.ndarray, np.ndarray], spare: int, first: int, last: int
) -> None:
    """The scores wait in the channels from `spare` on."""
    loadings = low_rank[1]
    for j in range(loadings.shape[0]):
        score = read(block, spare + j, 0)
        for i in range(first, last):
            write(block, i, 0, read(block, i, 0) - score * loadings[j, np.uintp(i)])


@inlined
def _advance(
    order: int, block: LaneBlock, factors: np.ndarray, i: int, side: step.Side, are_spectra: bool
) -> step.Side:
    f = factors[np.uintp(i)]
    rhs = read(block, i, 0)
    if are_spectra:
        rhs = rhs * f[_WEIGHT] if f[_WEIGHT] > 0 else block.zero
    write(block, i, 0, step.offset(order, side, f[_PER_SIDE]))
    channel = step.Channel(f[_WEIGHT], f[_FLEXIBILITY], f[_STEP])
    after = step.Matrix(f[_W], f[_W], f[_Q], f[_R], f[_D])  # its p is not used
    side = step.advance_side(order, side, channel, after, rhs)
    return side if f[_RESCALING] == 1 else step.rescaled_side(side, f[_RESCALING])


@inlined
def _retreat(
    order: int, block: LaneBlock, factors: np.ndarray, i: int, point: step.Point
) -> step.Point:
    f = factors[np.uintp(i)]
    gains = step.Gains(f[_LEVEL], f[_SLOPE], f[_PER_SIDE])
    bend = step.bend_back(order, point, gains, read(block, i, 0))
    write(block, i, 0, point.level)
    return step.retreat(order, point, f[_STEP], bend)


@functools.cache
def kernel(variant: CpuVariant) -> Kernel:
    width, order, limit = variant.width, variant.order, SIZE_LIMITS[variant.computed]
    per_line = 64 // np.dtype(variant.stored).itemsize

    def solve_shared(
        blocks: tuple[int, int],
        stop: np.ndarray,
        inputs: SweepInputs,
        are_spectra: bool,
        low_rank: tuple[np.ndarray, np.ndarray],
        out: np.ndarray,
        scratch: np.ndarray,
        table: np.ndarray,
        factors: np.ndarray,
        in_float64: np.ndarray,
    ) -> None:
        (_, m, n), jobs, zero = out.shape, table[0], lanes.zeros(scratch, width)
        block = new_block(scratch, table[1], zero, width, 1, m)
        per_lam, edges, scores = (m + width - 1) // width, inputs.edges, low_rank[0]
        for index in range(blocks[0], blocks[1]):
            if access.is_set(stop):
                return
            row = index % per_lam * width
            job = index // per_lam * m + row
            if index == blocks[0] or row == 0:
                _factor(order, limit, inputs, job, lanes.zeros(in_float64, 1), factors)
            for lane in range(width):
                jobs[lane] = job + lane if row + lane < m else NO_JOB
                for j in range(scores.shape[1]):
                    block.data[(n + j) * width + lane] = scores[min(row + lane, m - 1), j]
            coming = row_start(inputs.x, job, m) + n * width
            for piece in range(edges.size - 1):
                first, last = edges[piece], edges[piece + 1]
                aim(block, inputs.x, jobs, 0)
                side = step.Side(zero, zero, zero, zero)
                for start in range(first, last, _RUN):
                    end = min(start + _RUN, last)
                    gather(block, inputs.x, 0, start, end)
                    _deflate(block, low_rank, n, start, end)
                    for i in range(start, end):
                        # The sweeps leave the memory bus idle, so fetch what comes next.
                        for ahead in range(0, width, per_line):
                            access.prefetch(out, job * n + i * width + ahead)
                        side = _advance(order, block, factors, i, side, are_spectra)
                point = sweeps.starting_point(
                    order, side, lanes.full_like(zero, factors[last - 1, _D])
                )
                aim(block, out, jobs, NO_JOB)
                for start in range(first + (last - first - 1) // _RUN * _RUN, first - 1, -_RUN):
                    end = min(start + _RUN, last)
                    for i in range(end - 1, start - 1, -1):
                        for ahead in range(0, width, per_line):
                            access.prefetch(inputs.x, coming + (n - 1 - i) * width + ahead)
                        point = _retreat(order, block, factors, i, point)
                    scatter(block, 0, out, start, end)

    arguments = (
        types.UniTuple(types.intp, 2),
        array_type("uint8"),
        sweeps.inputs_type(variant),
        types.boolean,
        types.UniTuple(array_type(variant.stored, 2, readonly=True), 2),
        array_type(variant.stored, 3),
        array_type(variant.computed),
        array_type("intp", 2),
        array_type(variant.computed, 2),
        array_type("float64", readonly=True),
    )
    return compile_kernel(solve_shared, arguments, *variant)
