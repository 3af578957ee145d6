"""One piece of one spectrum in rows of scratch memory, with neighbouring channels in the lanes.

The rows are float64, and have room for a whole vector past the last channel.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._base.protocols import Array
from ..jit import inlined
from . import vectors

#: The same on every processor, since it sets the order of the sums.
WIDTH = 16
#: The baseline takes the place of the values. A negative weight marks an excluded channel.
VALUES, WEIGHTS, PLACES, FIRST_FREE = range(4)
EXCLUDED = -1.0


class Piece(NamedTuple):
    rows: np.ndarray
    start: int  # of the channels in each row, like the next
    stop: int
    has_gaps: bool
    is_like_last: bool  # the places and weights are those of the piece that these rows held before
    zero: Array
    segments: np.ndarray  # as in the options, and then the length of the spectrum
    shift: int  # from a channel of the spectrum to its place in a row
    interrupt: np.ndarray  # a long loop ends once this is set, since one spectrum may take hours


class Status(NamedTuple):
    passes: int  # 0 if there is no baseline
    converged: bool


@inlined
def load(piece: Piece, row: int, i: int) -> Array:
    values: Array = vectors.load(piece.rows, row * piece.rows.shape[1] + i, piece.zero)
    return values


@inlined
def store(piece: Piece, row: int, i: int, values: Array) -> None:
    vectors.store(piece.rows, row * piece.rows.shape[1] + i, values)


@inlined
def fill(piece: Piece, row: int, start: int, stop: int, value: float) -> None:
    values = piece.rows[row, start:stop]
    for i in range(values.size):
        values[i] = value


@inlined
def copy(piece: Piece, source: int, target: int, start: int, stop: int) -> None:
    """It may go on for less than a vector past `stop`."""
    for i in range(start, stop, WIDTH):
        store(piece, target, i, load(piece, source, i))


@inlined
def extremes(piece: Piece, row: int) -> tuple[float, float]:
    """The lowest and the highest value that takes part."""
    low, high = vectors.full_like(piece.zero, np.inf), vectors.full_like(piece.zero, -np.inf)
    for i in range(piece.start, piece.stop, WIDTH):
        y, included = load(piece, row, i), load(piece, WEIGHTS, i) >= 0
        low = vectors.where(included & (y < low), y, low)
        high = vectors.where(included & (y > high), y, high)
    lowest, highest = np.inf, -np.inf
    for lane in range(WIDTH):
        lowest, highest = min(lowest, vectors.get(low, lane)), max(highest, vectors.get(high, lane))
    return lowest, highest


@inlined
def draw_line(piece: Piece, left: int, right: int) -> None:
    """Replace the values between two channels."""
    y, places = piece.rows[VALUES, left : right + 1], piece.rows[PLACES, left : right + 1]
    origin, level, width = places[0], y[0], places[-1] - places[0]
    slope = (y[-1] - level) / width if width > 0 else 0.0
    for i in range(y.size - 2):
        y[i + 1] = level + slope * (places[i + 1] - origin)


@inlined
def bridge(piece: Piece) -> tuple[int, int]:
    """Draw lines across the gaps. Returns the range from the first included channel to the last."""
    if not piece.has_gaps:
        return piece.start, piece.stop
    first = last = -1
    for i in range(piece.start, piece.stop):
        if piece.rows[WEIGHTS, i] >= 0:
            if first < 0:
                first = i
            elif i > last + 1:
                draw_line(piece, last, i)
            last = i
    return first, last + 1


@inlined
def hold_ends(piece: Piece, start: int, stop: int) -> None:
    fill(piece, VALUES, piece.start, start, piece.rows[VALUES, start])
    fill(piece, VALUES, stop, piece.stop, piece.rows[VALUES, stop - 1])
