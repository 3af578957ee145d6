"""SNIP and the opening, a piece at a time. A range of channels runs from `start` up to `stop`."""

from __future__ import annotations

import sys

from ...._mathematics import windows
from ...._mathematics.unpenalised import Opening, Snip
from ..jit import inlined
from . import vectors
from .rows import (
    FIRST_FREE,
    VALUES,
    WIDTH,
    Piece,
    Status,
    bridge,
    extremes,
    fill,
    hold_ends,
    load,
    store,
)

_FIRST, _SECOND, _THIRD, _SPARE = range(FIRST_FREE, FIRST_FREE + 4)
ROWS = _SPARE + 1
_EPS, _TINY = sys.float_info.epsilon, sys.float_info.min


def room(task: Snip | Opening, n: int) -> tuple[int, int, int]:
    margin = min(task.half_window or n, n) + (task.smoothing if isinstance(task, Snip) else 0)
    return ROWS, margin, margin


@inlined
def extend(piece: Piece, start: int, stop: int, margin: int) -> None:
    """Continue the values at each end along the line through the last `margin` of them."""
    y, count = piece.rows[VALUES], max(min(margin, stop - start), 1)
    for end, direction in ((start, 1), (stop - 1, -1)):
        total = moment = 0.0
        for depth in range(count):
            value = y[end + direction * depth] - y[end]
            total, moment = total + value, moment + depth * value
        for inward in range(-margin, 0):
            line = windows.extrapolated(total, moment, float(count), float(inward))
            y[end + direction * inward] = y[end] + line


@inlined
def average(piece: Piece, target: int, start: int, stop: int, half_window: int) -> None:
    """The moving average of the values, mirrored at the ends of the range."""
    y, length = piece.rows[VALUES], stop - start
    for beyond in range(half_window):
        y[start - 1 - beyond] = y[start + windows.reflected(-1 - beyond, length)]
        y[stop + beyond] = y[start + windows.reflected(length + beyond, length)]
    for i in range(start, stop, WIDTH):
        if vectors.is_set(piece.interrupt):
            break
        total = piece.zero
        for neighbour in range(i - half_window, i + half_window + 1):
            total = total + load(piece, VALUES, neighbour)
        store(piece, target, i, total / (2 * half_window + 1))


@inlined
def _estimate(piece: Piece, start: int, stop: int, reach: int, filter_order: int) -> None:
    """The highest of the estimates from the neighbours goes into the first row."""
    for pairs in range(1, filter_order // 2 + 1):
        row = _FIRST if pairs == 1 else _SECOND
        for pair in range(1, pairs + 1):
            factor = windows.STENCILS[pairs - 1][pair - 1]
            away = windows.distance(reach, pair, pairs)
            for i in range(start, stop, WIDTH):
                term = factor * (load(piece, VALUES, i - away) + load(piece, VALUES, i + away))
                store(piece, row, i, term if pair == 1 else term + load(piece, row, i))
        for i in range(start, stop if pairs > 1 else start, WIDTH):
            old, new = load(piece, _FIRST, i), load(piece, _SECOND, i)
            store(piece, _FIRST, i, vectors.merged(new > old, new, old))


@inlined
def clip(piece: Piece, task: Snip) -> Status:
    start, stop = bridge(piece)
    widest = min(task.half_window or _own_half_window(piece, start, stop), (stop - start - 1) // 2)
    tie = windows.tie(_magnitude(piece), _EPS) if task.smoothing else 0.0
    extend(piece, start, stop, widest)
    otherwise = _THIRD if task.smoothing else VALUES
    for done in range(widest):
        if vectors.is_set(piece.interrupt):
            break
        reach = widest - done if task.is_decreasing else done + 1
        first, end = start - widest + reach, stop + widest - reach
        _estimate(piece, first, end, reach, task.filter_order)
        if task.smoothing:
            average(piece, _THIRD, start - widest, stop + widest, task.smoothing)
        beyond = load(piece, VALUES, end)
        for i in range(first, end, WIDTH):
            y, estimate = load(piece, VALUES, i), load(piece, _FIRST, i)
            store(
                piece,
                VALUES,
                i,
                windows.clipped(vectors, y, estimate, load(piece, otherwise, i), tie),
            )
        store(piece, VALUES, end, beyond)
    hold_ends(piece, start, stop)
    return Status(1, True)


@inlined
def _extremes(
    piece: Piece, rows: tuple[int, int], start: int, stop: int, half_window: int, is_highest: bool
) -> None:
    """From one row into another, over a window around each channel. Each step triples it."""
    (source, target), covered, steps = rows, 0, 0
    while covered < half_window:
        covered, steps = 3 * covered + 1, steps + 1
    covered = 0
    for left in range(steps, 0, -1):
        away, into = min(2 * covered + 1, half_window - covered), target if left % 2 else _SPARE
        fill(piece, source, start - away, start, piece.rows[source, start])
        fill(piece, source, stop, stop + away, piece.rows[source, stop - 1])
        for i in range(start, stop, WIDTH):
            y = load(piece, source, i)
            for other in (load(piece, source, i - away), load(piece, source, i + away)):
                y = (
                    vectors.where(other > y, other, y)
                    if is_highest
                    else vectors.where(other < y, other, y)
                )
            store(piece, into, i, y)
        covered, source = covered + away, into


@inlined
def opening(piece: Piece, task: Opening) -> Status:
    start, stop = bridge(piece)
    half_window = min(task.half_window or _own_half_window(piece, start, stop), stop - start)
    _extremes(piece, (VALUES, _FIRST), start, stop, half_window, False)
    _extremes(piece, (_FIRST, _SECOND), start, stop, half_window, True)
    _extremes(piece, (_SECOND, _THIRD), start, stop, half_window, True)
    for i in range(start, stop, WIDTH):
        eroded, opened = load(piece, _FIRST, i), load(piece, _SECOND, i)
        z = windows.averaged_opening(vectors, eroded, opened, load(piece, _THIRD, i))
        store(piece, VALUES, i, z)
    hold_ends(piece, start, stop)
    return Status(1, True)


@inlined
def _magnitude(piece: Piece) -> float:
    lowest, highest = extremes(piece, VALUES)
    return max(-lowest, highest, _TINY)


@inlined
def _own_half_window(piece: Piece, start: int, stop: int) -> int:
    """Widen the window until the opening stops changing."""
    eroded, opened, free, factor = _FIRST, _SECOND, _THIRD, 1 / _magnitude(piece)
    _extremes(piece, (VALUES, eroded), start, stop, 1, False)
    _extremes(piece, (eroded, opened), start, stop, 1, True)
    half_window, calm = 1, 0
    while calm < windows.CALM_WINDOWS and half_window + 1 < (stop - start - 1) // 2:
        if vectors.is_set(piece.interrupt):
            break
        half_window += 1
        _extremes(piece, (eroded, free), start, stop, 1, False)
        eroded, free = free, eroded
        _extremes(piece, (eroded, free), start, stop, half_window, True)
        store(piece, opened, stop, piece.zero)
        store(piece, free, stop, piece.zero)
        changes = sizes = piece.zero
        for i in range(start, stop, WIDTH):
            old = factor * load(piece, opened, i)
            change = factor * (load(piece, free, i) - load(piece, opened, i))
            changes, sizes = changes + change * change, sizes + old * old
        calm = calm + 1 if windows.is_calm(vectors.total(changes), vectors.total(sizes)) else 0
        opened, free = free, opened
    return half_window - calm if calm == windows.CALM_WINDOWS else half_window
