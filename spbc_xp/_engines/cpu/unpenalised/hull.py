"""The lower convex hull, a piece at a time."""

from __future__ import annotations

import math

import numpy as np

from ...._mathematics.unpenalised import Hull
from ..jit import inlined
from . import windows
from .rows import (
    FIRST_FREE,
    PLACES,
    VALUES,
    WEIGHTS,
    Piece,
    Status,
    bridge,
    copy,
    draw_line,
    fill,
    hold_ends,
)

#: The first is 1 at the corners, and otherwise 0. The second lists channels.
CORNERS, _LIST, _SPARE = range(FIRST_FREE, FIRST_FREE + 3)


def room(task: Hull, n: int) -> tuple[int, int, int]:
    return _SPARE + 1, 2 * task.smoothing, 2 * task.smoothing


@inlined
def _candidates(piece: Piece, start: int, stop: int) -> int:
    """List the channels that are the lowest so far from either end, since no other is a corner.

    That also holds after a shear, which spares a sloping spectrum most of its channels.
    """
    y, places = piece.rows[VALUES, start:stop], piece.rows[PLACES, start:stop]
    weights, listed = piece.rows[WEIGHTS, start:stop], piece.rows[_LIST]
    lowest_after, width = piece.rows[_SPARE, start:stop], places[-1] - places[0]
    slope, lowest = (y[-1] - y[0]) / width if width > 0 else 0.0, math.inf
    for k in range(y.size):
        i = np.uintp(y.size - 1 - k)
        lowest_after[i] = lowest
        if weights[i] >= 0:
            lowest = min(lowest, y[i] - slope * places[i])
    count, lowest = 0, math.inf
    for j in range(y.size):
        if weights[j] >= 0:
            sheared = y[j] - slope * places[j]
            listed[np.uintp(count)] = start + j
            count += (sheared <= lowest) | (sheared <= lowest_after[j])
            lowest = min(lowest, sheared)
    return count


@inlined
def _is_below(y: np.ndarray, places: np.ndarray, a: np.uintp, b: np.uintp, c: np.uintp) -> bool:
    """Whether b lies below the line from a to c."""
    return bool((y[b] - y[a]) * (places[c] - places[a]) < (y[c] - y[a]) * (places[b] - places[a]))


@inlined
def _chain(piece: Piece, candidates: int) -> int:
    """Shorten the list to the corners, by Andrew's monotone chain."""
    y, places, listed = piece.rows[VALUES], piece.rows[PLACES], piece.rows[_LIST]
    count = 0
    for k in range(candidates):
        new = np.uintp(listed[k])
        is_needed = True
        while count > 0:
            b = np.uintp(listed[count - 1])
            if places[b] == places[new]:
                is_needed = y[new] <= y[b]
                if not is_needed:
                    break
            elif count == 1 or _is_below(y, places, np.uintp(listed[count - 2]), b, new):
                break
            count -= 1
        if is_needed:
            listed[count] = new
            count += 1
    return count


@inlined
def fit(piece: Piece, task: Hull) -> Status:
    (start, stop), margin = bridge(piece), task.smoothing
    if margin:
        windows.extend(piece, start, stop, margin)
        windows.average(piece, _SPARE, start - margin, stop + margin, margin)
        copy(piece, _SPARE, VALUES, start, stop)
    listed, first, last, left = piece.rows[_LIST], -1, -1, start
    fill(piece, CORNERS, piece.start, piece.stop, 0.0)
    for end in piece.segments:
        right = min(end + piece.shift, stop)
        if right <= left:
            continue
        for k in range(_chain(piece, _candidates(piece, left, right))):
            corner = int(listed[k])
            piece.rows[CORNERS, corner] = 1
            if first < 0:
                first = corner
            else:
                draw_line(piece, last, corner)
            last = corner
        left = right
    hold_ends(piece, first, last + 1)
    return Status(1, True)
