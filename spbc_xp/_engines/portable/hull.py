"""The lower convex hull on whole arrays, by wrapping: a step finds each spectrum's next corner."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..._base.arrays import namespace, stop_gradient
from ..._base.frameworks.loops import repeat
from ..._base.protocols import Array
from ..._mathematics.problem import pieces_between
from .gaps import at, channels, span_of


class _Wrap(NamedTuple):
    active: Array  # (m, 1), like the next
    corner: Array
    corners: Array  # (m, n) flags


def corners(y: Array, included: Array | None, places: Array, segments: tuple[int, ...]) -> Array:
    """A channel on the line between two corners is none, nor is the higher of two at one place."""
    parts = [
        _wrapped(y[:, part], None if included is None else included[:, part], places[part])
        for part in pieces_between(segments, y.shape[-1])
    ]
    found = namespace(y).concat(parts, axis=-1)
    return found if included is None else found & included


def _wrapped(y: Array, included: Array | None, places: Array) -> Array:
    span = span_of(y, included)
    xp, y, here, indices = namespace(y), stop_gradient(y), places[None, :], channels(y)

    def last_of_least(values: Array, allowed: Array) -> Array:
        """−1 if none is allowed."""
        allowed = allowed if included is None else allowed & included
        values = xp.where(allowed, values, math.inf)
        is_least = allowed & (values == xp.min(values, axis=-1, keepdims=True))
        return xp.max(xp.where(is_least, indices, -1), axis=-1, keepdims=True)

    def wrap(old: _Wrap) -> _Wrap:
        run = xp.astype(here - at(here, old.corner), y.dtype)
        found = last_of_least((y - at(y, old.corner)) / xp.where(run > 0, run, 1.0), run > 0)
        corner = xp.maximum(found, old.corner)
        return _Wrap(found >= 0, corner, old.corners | (indices == corner))

    start = xp.maximum(last_of_least(y, here == at(here, span.first)), span.first)
    first = _Wrap(start >= 0, start, indices == start)
    return repeat(wrap, first, y.shape[-1], differentiable=False).corners
