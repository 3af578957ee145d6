"""The weighted solve of one piece, in O(log n) array operations.

The channels are cut into short segments, which are swept side by side. A step is linear, so a sweep
of unit vectors gives each segment's transfer matrix, and products of those give the true start of
each segment. That is done for the matrix, for the side, and for the way back. A wide batch on a CPU
has enough to do side by side already, and is swept as one segment.

Within a sweep the axes are (lam, spectrum, segment). The unit vectors have an axis before those,
and are swept apart from the data, so that spectra with one matrix share them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias, cast

from ..._base.arrays import (
    is_compiling,
    is_jax,
    is_numpy,
    is_torch,
    is_traced,
    namespace,
    runs_on_host,
    widened,
)
from ..._base.arrays.operations import eye, matmul, moved_axis, unstacked
from ..._base.frameworks import onnx_export
from ..._base.frameworks.loops import Arrays, compiled, sweep
from ..._base.protocols import Array
from ..._mathematics import step
from ..._mathematics.problem import (
    RightHandSide,
    Solution,
    System,
    flexibility_over_lam,
    register_for_jax,
)
from ..precision import FLEXIBILITY_LIMITS, FLOAT32_MAX_CHANNELS, SIZE_LIMITS, stored_dtype

#: From this many spectra on, a CPU sweeps one segment.
_WIDE_BATCH = 192
#: Below that, the length of a segment for up to so many values.
_LENGTHS = ((2**10, 6), (2**13, 8), (2**15, 16), (2**16, 32), (math.inf, 48))
#: The side of the data, and that of the unit vectors if there are several segments.
_Sides: TypeAlias = list[step.Side]


class _One:
    """A step of 1, which spares an even axis the products with it."""

    def __mul__(self, other: object) -> object:
        return other

    __rmul__ = __mul__


def _unit_step(like: Array) -> float:
    """torch's compiler can trace only the plain number, and drops the needless work by itself."""
    return 1.0 if is_compiling(like) else cast(float, _One())


def _no_rhs(like: Array) -> float:
    return 0.0 if is_compiling(like) else cast(float, step.NoRightHandSide())


class _Segments(NamedTuple):
    """A system as (channel in segment, lam, spectrum, segment), with its largest weight made 1."""

    order: int
    length: int
    number: int  # of segments
    largest: Array  # (g or 1, m or 1, 1)
    channels: Arrays  # weights, flexibility over lam, and the steps if they are uneven

    def channel(self, row: Arrays) -> step.Channel:
        return step.Channel(
            row[0], row[1], row[2] if len(self.channels) > 2 else _unit_step(row[0])
        )

    def cut(self, array: Array) -> Array:
        """The padding goes in front, where a channel without weight changes nothing."""
        xp, shape = namespace(array), array.shape[:2]
        if array.shape[2] == 1:
            return xp.broadcast_to(array, (self.length, *shape, 1))
        if padding := self.length * self.number - array.shape[2]:
            array = xp.concat([xp.zeros_like(array[..., :padding]), array], axis=-1)
        turned = moved_axis(xp.reshape(array, (*shape, self.number, self.length)), -1, 0)
        # By way of one axis, which makes a copy whose rows lie together.
        return xp.reshape(xp.reshape(turned, (-1,)), turned.shape)

    def joined(self, array: Array, n: int) -> Array:
        xp = namespace(array)
        whole = xp.reshape(moved_axis(array, 0, -1), (*array.shape[1:3], -1))
        return whole[..., whole.shape[-1] - n :]


def solve(system: System, rhs: RightHandSide) -> Solution:
    """`rhs` is explicit."""
    xp, dtype, n = namespace(rhs.values), rhs.values.dtype, rhs.values.shape[2]
    # Across long runs of zero weights float32 loses digits, so use float64 where there is one.
    system, rhs = system.map(widened), rhs.map(widened)
    parts = _segments(system, rhs.values)
    kinks = () if rhs.kinks is None else (parts.cut(rhs.kinks),)
    kept, last, solvable = _forward(parts, (parts.cut(rhs.values / parts.largest), *kinks))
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
    most = FLEXIBILITY_LIMITS["float32" if onnx_export.is_exporting(x) else stored_dtype(x)]
    flexibility = step.scaled_flexibility(xp, flexibility_over_lam(penalty), largest, most)
    arrays = [weights / largest, flexibility, penalty.steps]
    length = _segment_length(x, penalty.lam.shape[0], m, n)
    parts = _Segments(penalty.order, length, (n + length - 1) // length, largest, ())
    return parts._replace(channels=tuple(parts.cut(a) for a in arrays if a is not None))


def _segment_length(x: Array, g: int, m: int, n: int) -> int:
    if onnx_export.is_exporting(x):  # whose time goes by the number of operations
        return min(n, 4)
    # A compiler's batch size may be symbolic, and must then have no say.
    if runs_on_host(x) and isinstance(m, int) and not (is_torch(x) and is_traced(x)):
        if g * m >= _WIDE_BATCH and n <= FLOAT32_MAX_CHANNELS:
            return n
        # Longer segments take more operations, but leave fewer products of matrices.
        return min(n, next(length for most, length in _LENGTHS if g * m * n <= most))
    return min(n, 8)


def _may_overflow(size: Array) -> bool:
    """NumPy can look, which is cheaper than rescaling at every step."""
    return not is_numpy(size) or not abs(size).max() <= SIZE_LIMITS["float64"]


def _unit_vectors(count: int, like: Array) -> Arrays:
    """For each of `count` entries, its value in each vector."""
    return unstacked(eye(count, like)[..., None, None, None] + like)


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
        size = step.size(order, matrix)
        if _may_overflow(size):
            matrix = step.rescaled_matrix(matrix, 1 / xp.sum(size, axis=0))
        return matrix, ()

    ends, _ = sweep(advance, step.Matrix(*_unit_vectors(5, zero)), parts.channels)
    ends = step.rescaled_matrix(ends, 1 / xp.sum(step.size(order, ends), axis=0))
    first = _column([zero[..., :1] + float(j == 0) for j in range(5)])
    matrix = step.Matrix(*_entries(_starts(_transfers(ends), first, None)))
    return step.rescaled_matrix(matrix, 1 / step.size(order, matrix))


def _forward(parts: _Segments, rhs_arrays: Arrays) -> tuple[Arrays, step.Point, Array]:
    """From the side, and any kinks: the gains and offsets, the last point, and if there is one."""
    xp, order, skip = namespace(rhs_arrays[0]), parts.order, len(parts.channels)

    def rescaled(matrix: step.Matrix, sides: _Sides) -> tuple[step.Matrix, _Sides]:
        factor = 1 / step.size(order, matrix)
        return step.rescaled_matrix(matrix, factor), [step.rescaled_side(s, factor) for s in sides]

    def advance(
        carry: tuple[step.Matrix, _Sides], row: Arrays
    ) -> tuple[tuple[step.Matrix, _Sides], Arrays]:
        (before, sides), channel, (rhs, *kink) = carry, parts.channel(row), row[skip:]
        if kink:
            sides = [step.kinked(order, sides[0], before, kink[0]), *sides[1:]]
        after = step.advance_matrix(order, before, channel)
        gains = step.gains(order, before, after, channel)
        kept = gains.level, gains.slope, *(step.offset(order, s, gains.per_side) for s in sides)
        sides = [
            step.advance_side(order, side, channel, after, _no_rhs(rhs) if j else rhs)
            for j, side in enumerate(sides)
        ]
        is_large = _may_overflow(step.size(order, after))
        return rescaled(after, sides) if is_large else (after, sides), kept

    zero = _blank(*parts.channels, *rhs_arrays)
    sides = [step.Side(zero, zero, zero, zero)]
    if parts.number > 1:
        sides.append(step.Side(*_unit_vectors(4, _blank(*parts.channels))))
    ends, kept = sweep(advance, (_first_matrices(parts), sides), parts.channels + rhs_arrays)
    (matrix, (side, *units)), (level, slope, offsets) = rescaled(*ends), kept[:3]
    if units:
        first = _column([zero[..., :1]] * 4)
        starts = _entries(_starts(_transfers(units[0]), first, _column(side)))
        offsets = _combined(offsets, kept[3], starts)
        pairs = zip(side, units[0], strict=True)
        side = step.Side(*(_combined(*pair, starts)[..., -1:] for pair in pairs))
    determinant = step.determinant(order, matrix)[..., -1:]
    solvable = determinant != 0
    last = step.last_point(order, side, xp.where(solvable, determinant, 1.0))
    return (level, slope, offsets), last, solvable


def _backward(parts: _Segments, kept: Arrays, last: step.Point) -> Arrays:
    """From the gains and offsets, and any kinks: the baselines, and with kinks the moments."""
    xp, order, skip = namespace(last.level), parts.order, len(parts.channels)

    def retreat(points: list[step.Point], row: Arrays) -> tuple[list[step.Point], Arrays]:
        channel, (level, slope, offset, *kink) = parts.channel(row), row[skip:]
        gains, offsets = step.Gains(level, slope, level), (offset, 0.0)
        bends = [step.bend_back(order, p, gains, offsets[j]) for j, p in enumerate(points)]
        found = [point.level for point in points]
        if kink:
            found += [step.moment(xp, bend, channel.flexibility) for bend in bends]
            bends[0] = bends[0] - kink[0]
        moved = [step.retreat(order, p, channel.step, bends[j]) for j, p in enumerate(points)]
        return moved, tuple(found)

    if parts.number == 1:
        return sweep(retreat, [last], parts.channels + kept, reverse=True)[1]
    zero, units = _blank(*kept), step.Point(*_unit_vectors(2, _blank(*parts.channels)))
    ends, found = sweep(
        retreat, [step.Point(zero, zero), units], parts.channels + kept, reverse=True
    )
    transfers, shifts = (xp.flip(a, axis=2) for a in (_transfers(ends[1]), _column(ends[0])))
    starts = _entries(xp.flip(_starts(transfers, _column(last), shifts), axis=2))
    return tuple(_combined(found[j], found[j + 1], starts) for j in range(0, len(found), 2))


def _combined(from_zero: Array, from_units: Array, starts: Arrays) -> Array:
    """What a sweep would have given from the true starts."""
    return sum((from_units[..., j, :, :, :] * start for j, start in enumerate(starts)), from_zero)


def _column(entries: Sequence[Array]) -> Array:
    return namespace(entries[0]).stack(list(entries), axis=-1)[..., None]


def _entries(column: Array) -> Arrays:
    return tuple(column[..., j, 0] for j in range(column.shape[-2]))


def _transfers(ends: Sequence[Array]) -> Array:
    """A matrix for each segment, from where its sweep took the unit vectors."""
    xp = namespace(ends[0])
    return xp.permute_dims(xp.stack(list(ends), axis=-1), (1, 2, 3, 4, 0))


def _starts(transfers: Array, first: Array, shifts: Array | None) -> Array:
    """The start of each segment, if a segment takes v to transfer @ v + shift.

    Without shifts only the direction of a start matters, and each product is rescaled.
    """
    xp, count = namespace(transfers), transfers.shape[2]
    if count == 1:
        return first

    def product(a: Array, b: Array) -> Array:
        result = matmul(a, b)
        return result / xp.sum(result, axis=(-2, -1), keepdims=True) if shifts is None else result

    # A segment that has no partner stands in for one, since where the last pair ends is not used.
    even, odd = _even_and_odd(transfers)
    if shifts is None:
        at_even = _starts(product(odd, even), first, None)
        at_odd = product(even, at_even)
    else:
        even_shifts, odd_shifts = _even_and_odd(shifts)
        at_even = _starts(product(odd, even), first, product(odd, even_shifts) + odd_shifts)
        at_odd = product(even, at_even) + even_shifts
    both = xp.concat([at_even, at_odd], axis=3)
    return xp.reshape(both, (*first.shape[:2], -1, *first.shape[3:]))[:, :, :count, ...]


def _even_and_odd(array: Array) -> tuple[Array, Array]:
    even, odd = array[:, :, 0::2, ...], array[:, :, 1::2, ...]
    if array.shape[2] % 2:
        odd = namespace(array).concat([odd, even[:, :, -1:, ...]], axis=2)
    return even, odd
