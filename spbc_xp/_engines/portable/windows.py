"""SNIP and the opening on whole arrays. Half windows are (m or 1, 1) whole numbers."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

from ..._base.arrays import is_readable, namespace, stop_gradient
from ..._base.frameworks.loops import repeat
from ..._base.protocols import Array
from ..._mathematics import windows
from ..._mathematics.unpenalised import Opening, Snip
from .gaps import Span, at, channels


class _Clipped(NamedTuple):
    active: Array
    done: Array
    y: Array


class _Search(NamedTuple):
    active: Array
    half_window: Array
    calm: Array  # how many windows in a row changed nothing
    eroded: Array
    opened: Array


def clip(y: Array, span: Span, task: Snip) -> Array:
    """`y` has no gaps, here and in `opening`."""
    xp, n = namespace(y), y.shape[-1]
    widest, margin = _half_windows(y, span, task.half_window)
    widest, margin = xp.minimum(widest, (span.length - 1) // 2), min(margin, (n - 1) // 2)
    level = stop_gradient(at(y, span.first))  # an offset would cost digits
    padded = extended(y - level, span, widest, margin)
    indices = channels(padded)
    whole = Span(span.first + margin - widest, span.last + margin + widest)
    size = xp.max(xp.abs(stop_gradient(y)), axis=-1, keepdims=True)
    tie = windows.tie(size, float(xp.finfo(y.dtype).eps)) if task.smoothing else 0.0

    def one_pass(old: _Clipped) -> _Clipped:
        reach = widest - old.done if task.is_decreasing else old.done + 1

        def term(pair: int, pairs: int) -> Array:
            away = windows.distance(reach, pair, pairs)
            left, right = (at(old.y, whole.nearest(i)) for i in (indices - away, indices + away))
            return (left + right) * windows.STENCILS[pairs - 1][pair - 1]

        estimates = [
            sum((term(pair, pairs) for pair in range(2, pairs + 1)), term(1, pairs))
            for pairs in range(1, task.filter_order // 2 + 1)
        ]
        otherwise = averaged(old.y, whole, task.smoothing)
        new = windows.clipped(xp, old.y, reduce(xp.maximum, estimates), otherwise, tie)
        is_inside = old.active & Span(whole.first + reach, whole.last - reach).holds(indices)
        return _Clipped(old.done + 1 < widest, old.done + 1, xp.where(is_inside, new, old.y))

    first = _Clipped(widest > 0, xp.zeros_like(widest), padded)
    last = repeat(one_pass, first, margin, differentiable=True)
    return level + at(last.y, margin + span.nearest(channels(y)))


def opening(y: Array, span: Span, task: Opening) -> Array:
    xp = namespace(y)
    half_window, most = _half_windows(y, span, task.half_window)
    eroded = _extremes(xp.minimum, y, span, half_window, most)
    opened = _extremes(xp.maximum, eroded, span, half_window, most)
    dilated = _extremes(xp.maximum, opened, span, half_window, most)
    return at(windows.averaged_opening(xp, eroded, opened, dilated), span.nearest(channels(y)))


def extended(y: Array, span: Span, count: Array, margin: int) -> Array:
    """With `margin` more channels at each end. Beyond the span, lines through its last `count`."""
    xp = namespace(y)
    own, wanted = channels(y), channels(y, y.shape[-1] + 2 * margin) - margin
    count = xp.maximum(xp.minimum(count, span.length), xp.ones_like(count))
    padded = at(y, span.nearest(wanted))
    for end, direction in ((span.first, 1), (span.last, -1)):
        depth, inward = direction * (own - end), direction * (wanted - end)
        near = xp.where((depth >= 0) & (depth < count), y, 0.0)
        total, moment = (
            xp.sum(term, axis=-1, keepdims=True)
            for term in (near, near * xp.astype(depth, y.dtype))
        )
        line = windows.extrapolated(
            total, moment, *(xp.astype(v, y.dtype) for v in (count, inward))
        )
        padded = xp.where(inward < 0, line, padded)
    return padded


def averaged(y: Array, span: Span, half_window: int) -> Array:
    """The moving average, with the span mirrored at its ends."""
    if half_window == 0:
        return y
    n = y.shape[-1]
    wanted = channels(y, n + 2 * half_window) - half_window
    mirrored = at(y, span.first + windows.reflected(wanted - span.first, span.length))
    shifted = (mirrored[:, i : i + n] for i in range(1, 2 * half_window + 1))
    return sum(shifted, mirrored[:, :n]) / (2 * half_window + 1)


def _extremes(
    pick: Callable[[Array, Array], Array], y: Array, span: Span, half_window: Array, most: int
) -> Array:
    """Over a window around each channel. Each step triples the windows so far."""
    xp, indices, covered = namespace(y), channels(y), 0
    while covered < most:
        rest = half_window - covered
        away = xp.where(rest > 2 * covered, 2 * covered + 1, xp.where(rest > 0, rest, 0))
        left, right = (at(y, span.nearest(i)) for i in (indices - away, indices + away))
        y, covered = pick(pick(left, right), y), 3 * covered + 1
    return y


def _half_windows(y: Array, span: Span, given: int) -> tuple[Array, int]:
    """With a bound on them."""
    xp, n = namespace(y), y.shape[-1]
    if given:
        return xp.zeros_like(span.first) + min(given, n), min(given, n)
    found = _own_half_windows(stop_gradient(y), span)
    return found, int(xp.max(found)) if is_readable(found) else max(n // 2, 1)


def _own_half_windows(y: Array, span: Span) -> Array:
    """Widen the window until the opening stops changing."""
    xp, n, inside = namespace(y), y.shape[-1], span.holds(channels(y))
    size = xp.max(xp.abs(y), axis=-1, keepdims=True)
    unit, end = xp.where(size > 0, size, 1.0), (span.length - 1) // 2
    one = xp.ones_like(size, dtype=end.dtype)

    def squares(values: Array) -> Array:
        return xp.sum(xp.where(inside, values / unit, 0.0) ** 2, axis=-1, keepdims=True)

    def widen(old: _Search) -> _Search:
        tried = old.half_window + 1
        eroded = _extremes(xp.minimum, old.eroded, span, one, 1)
        most = int(xp.max(tried)) if is_readable(tried) else n // 2
        opened = _extremes(xp.maximum, eroded, span, xp.max(tried, keepdims=True), most)
        is_calm = windows.is_calm(squares(opened - old.opened), squares(old.opened))
        calm = xp.where(old.active, xp.where(is_calm, old.calm + 1, 0), old.calm)
        active = old.active & (calm < windows.CALM_WINDOWS) & (tried + 1 < end)
        return _Search(active, xp.where(old.active, tried, old.half_window), calm, eroded, opened)

    eroded = _extremes(xp.minimum, y, span, one, 1)
    first = _Search(
        one + 1 < end, one, 0 * one, eroded, _extremes(xp.maximum, eroded, span, one, 1)
    )
    last = repeat(widen, first, n // 2, differentiable=False)
    return last.half_window - xp.where(last.calm == windows.CALM_WINDOWS, last.calm, 0)
