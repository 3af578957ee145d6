"""The weighted solve of one piece, in O(log n) array operations.

The channels are cut into short segments, which are swept side by side. A step is linear, so a sweep
of unit vectors gives each segment's transfer matrix, and products of those give the true start of
each segment. That is done for the matrix, for the side, and for the way back. A wide batch on a CPU
has enough to do side by side already, and is swept as one segment.

Within a sweep the axes are (column, lam, spectrum, segment). The columns are the unit vectors, and
last the one that carries the data.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..._base.arrays import (
    eye,
    is_jax,
    is_torch,
    is_traced,
    matmul,
    namespace,
    runs_on_host,
    widened,
)
from ..._base.loops import Arrays, compiled, sweep
from ..._base.protocols import Array
from ..._mathematics import step
from ..._mathematics.penalty import flexibility_over_lam
from ..._mathematics.problem import Load, Solution, System, register_for_jax
from ..precision import FLOAT32_MAX_CHANNELS

#: From this many spectra on, a CPU sweeps one segment.
_WIDE_BATCH = 160


class _Segments(NamedTuple):
    """A system as (channel in segment, lam, spectrum, segment), with its largest weight made 1."""

    order: int
    length: int
    number: int  # of segments
    largest: Array  # (g or 1, m or 1, 1)
    channels: Arrays  # weights, flexibility over lam, and the steps if they are uneven

    def channel(self, row: Arrays) -> step.Channel:
        return step.Channel(row[0], row[1], row[2] if len(self.channels) > 2 else 1.0)

    def cut(self, array: Array) -> Array:
        """The padding goes in front, where a channel without weight changes nothing."""
        xp, shape = namespace(array), array.shape[:2]
        if array.shape[2] == 1:
            return xp.broadcast_to(array, (self.length, *shape, 1))
        if padding := self.length * self.number - array.shape[2]:
            array = xp.concat([xp.zeros_like(array[..., :padding]), array], axis=-1)
        turned = xp.moveaxis(xp.reshape(array, (*shape, self.number, self.length)), -1, 0)
        # By way of one axis, which makes a copy whose rows lie together.
        return xp.reshape(xp.reshape(turned, (-1,)), turned.shape)

    def joined(self, array: Array, n: int) -> Array:
        xp = namespace(array)
        whole = xp.reshape(xp.moveaxis(array, 0, -1), (*array.shape[1:3], -1))
        return whole[..., whole.shape[-1] - n :]


def solve(system: System, load: Load) -> Solution:
    """`load` is explicit."""
    xp, dtype, n = namespace(load.values), load.values.dtype, load.values.shape[2]
    # Across long runs of zero weights float32 loses digits, so use float64 where there is one.
    system, load = system.map(widened), load.map(widened)
    parts = _segments(system, load.values)
    kinks = () if load.kinks is None else (parts.cut(load.kinks),)
    kept, last, solvable = _forward(parts, (parts.cut(load.values / parts.largest), *kinks))
    results = [parts.joined(array, n) for array in _backward(parts, kept + kinks, last)]
    if kinks:
        results[1] = results[1] * parts.largest
    return Solution(
        *(xp.astype(xp.where(solvable, array, math.nan), dtype, copy=False) for array in results)
    )


def log_determinant(system: System, x: Array) -> Array:
    """log det(H + lam C) less log lam for each bend, up to a constant, as (g, m or 1).

    `x` is (any, n), and gives only the length and the dtype.
    """
    if is_jax(x):
        register_for_jax()
    xp, system, like = namespace(x), system.map(widened), widened(x[None, :1, :])
    run, pieces = compiled(_log_determinant, x), system.penalty.pieces(x.shape[1])
    return xp.sum(xp.stack([run(system.piece(part), like[..., part]) for part in pieces]), axis=0)


def _log_determinant(system: System, x: Array) -> Array:
    xp, parts = namespace(x), _segments(system, x)

    def advance(matrix: step.Matrix, row: Arrays) -> tuple[step.Matrix, Arrays]:
        matrix = step.advance_matrix(parts.order, matrix, parts.channel(row))
        size = step.size(parts.order, matrix)
        return step.rescaled_matrix(matrix, 1 / size), (size,)

    last, (sizes,) = sweep(advance, _first_matrices(parts), parts.channels)
    end = xp.log(step.determinant(parts.order, last)[..., -1])
    return xp.sum(xp.log(sizes), axis=(0, -1)) + end + parts.order * xp.log(parts.largest[..., 0])


def _segments(system: System, x: Array) -> _Segments:
    xp, penalty, (_, m, n) = namespace(x), system.penalty, x.shape
    weights = xp.ones_like(x[:1, :1, :]) if system.weights is None else system.weights
    largest = xp.max(weights, axis=-1, keepdims=True)
    largest = xp.where(largest > 0, largest, 1.0)
    # Past this the baseline follows the spectrum to rounding, and transfer matrices underflow.
    most = 1e12 if x.dtype == xp.float32 else 1e100
    flexibility = flexibility_over_lam(penalty) * largest
    arrays = [weights / largest, xp.where(flexibility > most, most, flexibility), penalty.steps]
    length = _segment_length(x, penalty.lam.shape[0], m, n)
    parts = _Segments(penalty.order, length, -(-n // length), largest, ())
    return parts._replace(channels=tuple(parts.cut(a) for a in arrays if a is not None))


def _segment_length(x: Array, g: int, m: int, n: int) -> int:
    # A compiler's batch size may be symbolic, and must then have no say.
    if runs_on_host(x) and isinstance(m, int) and not (is_torch(x) and is_traced(x)):
        if g * m >= _WIDE_BATCH and n <= FLOAT32_MAX_CHANNELS:
            return n
        return min(n, 32 if g * m * n > 2**15 else 16 if g * m * n > 2**12 else 8)
    return min(n, 8)


def _unit_vectors(count: int, like: Array) -> list[Array]:
    """For each of `count` entries, its value in each column."""
    xp = namespace(like)
    return list(xp.unstack(eye(count, like)[..., None, None, None] + like))


def _blank(*arrays: Array) -> Array:
    """Zeros of the shape of a row of all these."""
    xp = namespace(arrays[0])
    return xp.zeros_like(xp.broadcast_arrays(*(array[0, ...] for array in arrays))[0])


def _first_matrices(parts: _Segments) -> step.Matrix:
    """The matrix at the start of each segment, with a size of 1."""
    xp, order, zero = namespace(parts.largest), parts.order, _blank(*parts.channels)
    if parts.number == 1:
        return step.Matrix(zero + 1, zero, zero, zero, zero)

    def advance(matrix: step.Matrix, row: Arrays) -> tuple[step.Matrix, Arrays]:
        matrix = step.advance_matrix(order, matrix, parts.channel(row))
        return step.rescaled_matrix(matrix, 1 / xp.sum(step.size(order, matrix), axis=0)), ()

    ends, _ = sweep(advance, step.Matrix(*_unit_vectors(5, zero)), parts.channels)
    start = zero[..., :1]
    matrix = step.Matrix(*_starts(ends, (start + 1, start, start, start, start), rescale=True))
    return step.rescaled_matrix(matrix, 1 / step.size(order, matrix))


def _forward(parts: _Segments, loads: Arrays) -> tuple[Arrays, step.Point, Array]:
    """From the side, and any kinks: the gains and offsets, the last point, and if there is one."""
    xp, order, skip = namespace(loads[0]), parts.order, len(parts.channels)
    zero = _blank(*parts.channels, *loads)
    *sides, data = _unit_vectors(5, zero) if parts.number > 1 else (zero, zero, zero, zero, None)

    def advance(
        carry: tuple[step.Matrix, step.Side], row: Arrays
    ) -> tuple[tuple[step.Matrix, step.Side], Arrays]:
        (before, side), channel = carry, parts.channel(row)
        load, *kink = row[skip:] if data is None else (data * value for value in row[skip:])
        if kink:
            side = step.kinked(order, side, before, kink[0])
        after = step.advance_matrix(order, before, channel)
        gains = step.gains(order, before, after, channel)
        kept = gains.level, gains.slope, step.offset(order, side, gains.per_side)
        side = step.advance_side(order, side, channel, after, load)
        factor = 1 / step.size(order, after)
        return (step.rescaled_matrix(after, factor), step.rescaled_side(side, factor)), kept

    first = _first_matrices(parts), step.Side(*sides)
    (matrix, side), (level, slope, offsets) = sweep(advance, first, parts.channels + loads)
    if data is not None:
        start = zero[..., :1]
        starts = _starts((*side, data), (start, start, start, start, start + 1))
        offsets = _combined(offsets, starts)
        side = step.Side(*(_combined(entry, starts)[..., -1:] for entry in side))
    determinant = step.determinant(order, matrix)[..., -1:]
    solvable = determinant > 0
    last = step.last_point(order, side, xp.where(solvable, determinant, 1.0))
    return (level, slope, offsets), last, solvable


def _backward(parts: _Segments, kept: Arrays, last: step.Point) -> Arrays:
    """From the gains and offsets, and any kinks: the baselines, and with kinks the moments."""
    xp, order, skip = namespace(last.level), parts.order, len(parts.channels)
    *first, data = _unit_vectors(3, _blank(*kept)) if parts.number > 1 else (*last, None)

    def retreat(point: step.Point, row: Arrays) -> tuple[step.Point, Arrays]:
        channel, (level, slope) = parts.channel(row), row[skip : skip + 2]
        offset, *kink = row[skip + 2 :] if data is None else (data * v for v in row[skip + 2 :])
        bend = step.bend_back(order, point, step.Gains(level, slope, level), offset)
        if not kink:
            return step.retreat(order, point, channel.step, bend), (point.level,)
        found = point.level, step.moment(xp, bend, channel.flexibility)
        return step.retreat(order, point, channel.step, bend - kink[0]), found

    ends, results = sweep(retreat, step.Point(*first), parts.channels + kept, reverse=True)
    if data is None:
        return results
    flipped = tuple(xp.flip(entry, axis=-1) for entry in (*ends, data))
    starts = _starts(flipped, (*last, xp.ones_like(last.level)))
    return tuple(_combined(array, [xp.flip(s, axis=-1) for s in starts]) for array in results)


def _combined(columns: Array, starts: Arrays | list[Array]) -> Array:
    """What a sweep would have given from the true starts."""
    total = columns[..., -1, :, :, :]
    for j, start in enumerate(starts[:-1]):
        total = total + columns[..., j, :, :, :] * start
    return total


def _starts(ends: Arrays, first: Arrays, rescale: bool = False) -> Arrays:
    """Each segment's start, from where the sweep took the unit vectors, and the first start."""
    xp = namespace(ends[0])
    transfers = xp.moveaxis(xp.stack(list(ends), axis=-1), 0, -1)
    found = _products(transfers, xp.stack(list(first), axis=-1)[..., None], rescale)
    return xp.unstack(found[..., 0], axis=-1)


def _products(transfers: Array, first: Array, rescale: bool) -> Array:
    """`first`, and what each transfer but the last makes of the vector before it."""
    xp, count = namespace(transfers), transfers.shape[2]
    if count == 1:
        return first

    def product(a: Array, b: Array) -> Array:
        result = matmul(a, b)
        return result / xp.sum(result, axis=(-2, -1), keepdims=True) if rescale else result

    even, odd = transfers[:, :, 0::2, ...], transfers[:, :, 1::2, ...]
    pairs = product(odd, even[:, :, : count // 2, ...])
    if count % 2:
        pairs = xp.concat([pairs, even[:, :, -1:, ...]], axis=2)
    at_even = _products(pairs, first, rescale)
    both = xp.stack([at_even, product(even, at_even)], axis=3)
    return xp.reshape(both, (*first.shape[:2], -1, *first.shape[3:]))[:, :, :count, ...]
