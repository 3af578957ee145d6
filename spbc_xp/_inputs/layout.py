"""From `positions` and `breaks` to the order, the steps and the pieces of a fit."""

from __future__ import annotations

import math
import numbers
from typing import NamedTuple, cast

import numpy as np

from .._base.arrays import (
    is_compiling,
    is_readable,
    is_torch,
    is_traced,
    namespace,
    stop_gradient,
    to_numpy,
    widened,
)
from .._base.arrays.transfer import as_indices, into_trace, move_to
from .._base.frameworks import onnx_export
from .._base.messages import POSITIONS, OptionError, argument
from .._base.protocols import Array, ArrayLike
from .._mathematics.problem import pieces_between
from . import checks
from .arguments import Breaks


class Layout(NamedTuple):
    """The steps and breaks refer to the channels after the permutation."""

    permutation: Array | None = None  # None if the channels are in order already
    steps: Array | None = None  # (n,), and None if they are even
    breaks: tuple[int, ...] = ()
    positions: np.ndarray | None = None  # as given, if they could be read
    is_falling: bool = False  # whether they were left in a falling order

    def in_order(self, array: Array) -> Array:
        """Along the last axis, unless that has one value for all channels."""
        if self.permutation is None or array.shape[-1] == 1:
            return array
        return namespace(array).take(array, self.permutation, axis=-1)

    def as_given(self, array: Array) -> Array:
        if self.permutation is None:
            return array
        return namespace(array).take(array, _sorting(self.permutation), axis=-1)

    def beside(self, like: Array) -> Layout:
        """In the library, and on the device, of `like`."""
        permutation = None if self.permutation is None else as_indices(self.permutation, like)
        steps = None if self.steps is None else move_to(self.steps, like)
        return Layout(permutation, steps, self.breaks, self.positions, self.is_falling)


_EVEN = Layout()


def layout_of(
    rows: Array,
    order: int | checks.MinChannels,
    positions: ArrayLike | Layout | None,
    breaks: Breaks | None,
) -> Layout:
    """A layer reads its axis once, ahead of any trace, and passes the result as `positions`."""
    if positions is None and breaks is None:
        return _EVEN
    n, need = rows.shape[1], checks.min_channels_of(order)
    if isinstance(positions, Layout):
        _check_lengths(positions.breaks, n, need)
        return positions.beside(rows)
    starts = break_indices(breaks, n)
    if positions is None:
        _check_lengths(starts, n, need)
        return Layout(breaks=starts)
    wide = widened(rows[:1, :1])
    given = checks.unmasked(
        "positions", into_trace(positions, rows, wide.dtype) if is_compiling(rows) else positions
    )
    if tuple(given.shape) != (n,):
        raise ValueError(
            f"positions has shape {tuple(given.shape)}: give one position for each channel, "
            f"shape ({n},)"
        )
    if is_torch(given) and given.requires_grad:
        raise ValueError("positions requires a gradient, but has none: pass positions.detach()")
    if is_readable(given):
        return _read(to_numpy(given), starts, need).beside(rows)
    _check_lengths(starts, n, need)
    return _unread(given, wide, starts).beside(rows)


def break_indices(breaks: Breaks | None, n: int | None) -> tuple[int, ...]:
    """`n` is None where the number of channels is not yet known."""
    if breaks is None:
        return ()
    values: list[object]
    if isinstance(breaks, (list, tuple)):
        values = list(breaks)
    elif is_traced(breaks) and not is_torch(breaks):
        values = [breaks]
    else:
        values = np.atleast_1d(to_numpy(checks.as_array("breaks", breaks))).tolist()
    indices = []
    for value in values:
        if isinstance(value, bool) or not isinstance(value, numbers.Integral):
            raise TypeError(
                f"breaks must be plain integers, the indices of channels; got {value!r}. "
                "For a place on a rising axis, use np.searchsorted(positions, place)"
            )
        if n is None and int(value) < 0:
            raise ValueError(f"breaks has {value}: give the indices of channels, from 1")
        if n is not None and not 0 <= int(value) < n:
            raise ValueError(
                f"breaks has {value}, but X has {n} channels: give indices below that, from 1"
            )
        indices.append(int(value))
    return tuple(sorted(indices))


def _check_lengths(starts: tuple[int, ...], n: int, need: checks.MinChannels) -> None:
    for piece in pieces_between(starts, n):
        length = piece.stop - piece.start
        if length < need.channels:
            raise OptionError(
                argument("breaks"),
                f" leaves a piece of {length} channel(s), and ",
                need.text,
                ": move or drop that break",
            )


def _pieces(values: Array, starts: tuple[int, ...]) -> list[Array]:
    return [values[piece] for piece in pieces_between(starts, values.shape[0])]


def _read(given: np.ndarray, starts: tuple[int, ...], need: checks.MinChannels) -> Layout:
    values = given.astype(float)
    if not np.isfinite(values).all():
        first = int(np.argmin(np.isfinite(values)))
        raise OptionError(
            POSITIONS,
            f" must be finite, but positions[{first}] is {values[first]}: "
            "give that channel its position, or drop it from X",
        )
    permutation: Array | None = None
    is_cut_by_index = len({0, *starts}) == 1 + len(starts) and _hold_together(values, starts)
    if not is_cut_by_index:
        permutation = np.argsort(values, kind="stable")
        places = np.searchsorted(values[permutation], values[list(starts)])
        starts = tuple(sorted(places.tolist()))
    elif not _each_is_monotonic(values, starts):
        permutation = _sorting_each(values, starts)
    _check_lengths(starts, values.size, need)
    ordered = values if permutation is None else values[np.asarray(permutation)]
    for piece in _pieces(ordered, starts):
        if (count := np.count_nonzero(np.diff(np.asarray(piece))) + 1) < need.channels:
            raise OptionError(
                POSITIONS,
                f" has only {count} different value(s)",
                *(" in one of the pieces that ", argument("breaks"), " makes") * bool(starts),
                ", and ",
                need.text,
                ": give each channel its own",
            )
    median = _median_step(values)
    steps = _steps(ordered, starts, median)
    eps = np.finfo(given.dtype if given.dtype.kind == "f" and given.itemsize < 8 else float).eps
    is_even = _are_even(steps, values, median, float(eps))
    is_falling = permutation is None and bool(values[0] > values[-1])
    return Layout(permutation, None if is_even else steps, starts, values, is_falling)


def _are_even(steps: Array, values: Array, median: Array, eps: float) -> Array:
    """What the positions' own rounding can do to a step does not make them uneven."""
    xp = namespace(steps)
    departure, slack = xp.max(xp.abs(steps - 1)), 2 * eps * xp.max(xp.abs(values)) / median
    flag: Array = (departure <= slack) & (departure <= 1e-2)
    return flag


def _unread(given: Array, wide: Array, starts: tuple[int, ...]) -> Layout:
    """What `_read` would refuse, or would have to cut by position, gives NaN."""
    values, own = move_to(stop_gradient(given), wide), namespace(given)
    xp, permutation = namespace(values), _sorting_each(values, starts)
    steps = _steps(xp.take(values, permutation), starts, median := _median_step(values))
    if own.isdtype(given.dtype, "real floating"):
        is_even = _are_even(steps, values, median, float(own.finfo(given.dtype).eps))
        steps = xp.where(is_even, 1.0, steps)
    usable = xp.all(xp.isfinite(values)) & _hold_together(values, starts)
    return Layout(permutation, xp.where(usable, steps, math.nan), starts)


def _each_is_monotonic(values: Array, starts: tuple[int, ...]) -> Array:
    xp = namespace(values)
    steps = [piece[1:] - piece[:-1] for piece in _pieces(values, starts)]
    return xp.all(xp.stack([xp.all(step >= 0) | xp.all(step <= 0) for step in steps]))


def _hold_together(values: Array, starts: tuple[int, ...]) -> Array:
    """Whether each run of channels is a stretch of the axis. If not, the axis is shuffled."""
    xp, pieces = namespace(values), _pieces(values, starts)
    lows, highs = (
        _sorted(xp.stack([end(piece, axis=0) for piece in pieces])) for end in (xp.min, xp.max)
    )
    return _each_is_monotonic(values, starts) | xp.all(highs[:-1] <= lows[1:])


def _sorting(values: Array) -> Array:
    """A stable one. ONNX has no other kind, but its exporter refuses to be asked for it."""
    if is_torch(values) and onnx_export.is_exporting(values):
        return cast(Array, values.argsort())
    return namespace(values).argsort(values, stable=True)


def _sorted(values: Array) -> Array:
    return namespace(values).take(values, _sorting(values))


def _sorting_each(values: Array, starts: tuple[int, ...]) -> Array:
    xp, pieces = namespace(values), zip((0, *starts), _pieces(values, starts), strict=True)
    return xp.concat([first + _sorting(piece) for first, piece in pieces])


def _steps(ordered: Array, starts: tuple[int, ...], median: Array) -> Array:
    """No step leads to the first channel of a piece, so it gets 1."""
    xp = namespace(ordered)
    one = xp.ones_like(ordered[:1])
    inner = [xp.abs(piece[1:] - piece[:-1]) / median for piece in _pieces(ordered, starts)]
    return xp.concat([part for steps in inner for part in (one, steps)])


def _median_step(values: Array) -> Array:
    """Between neighbouring positions that differ."""
    xp = namespace(values)
    steps = _sorted(xp.diff(_sorted(values)))
    count, repeats = steps.shape[0], xp.count_nonzero(steps[:-1] == 0)
    middle = xp.stack([(repeats + count - 1) // 2, (repeats + count) // 2])
    return xp.mean(xp.take(steps, middle))
