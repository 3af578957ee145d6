"""SNIP and the opening without their loops, and the lines across gaps. Kernels compile these."""

from __future__ import annotations

import math
from typing import TypeVar

from .._base.arrays import namespace
from .._base.protocols import Array, Selecting, Value

_Number = TypeVar("_Number", Array, float)
_Count = TypeVar("_Count", Array, int)

#: SNIP's estimates of a channel, from 1 to 4 pairs of neighbours: a factor for each pair, from the
#: nearest on. Each sets the central difference of twice that order to 0.
STENCILS: tuple[tuple[float, ...], ...] = tuple(
    tuple(
        (-1) ** (pair + 1) * math.comb(2 * pairs, pairs + pair) / math.comb(2 * pairs, pairs)
        for pair in range(1, 5)
    )
    for pairs in range(1, 5)
)
#: A spectrum's own half window is the first that this many wider ones do not improve on.
CALM_WINDOWS = 3


def share_of(offset: Array, width: Array) -> Array:
    """How far a place lies on the way between two others, which may coincide."""
    xp = namespace(width)
    return xp.where(width > 0, offset, 0.0) / xp.where(width > 0, width, 1.0)


def between(low: Array, high: Array, share: Array) -> Array:
    return low + share * (high - low)


def distance(half_window: _Count, pair: int, pairs: int) -> _Count:
    return pair * half_window // pairs


def clipped(xp: Selecting, y: Array, estimate: Array, otherwise: Array, tie: Value) -> Array:
    """On a straight stretch, rounding must not decide between the two."""
    return xp.where(y > estimate + tie, estimate, otherwise)


def tie(magnitude: _Number, eps: float) -> _Number:
    return 16 * eps * magnitude


def extrapolated(total: _Number, moment: _Number, count: _Number, inward: _Number) -> _Number:
    """The least squares line through the `count` channels at an end, `inward` channels from it.

    `total` is the sum of their values, and `moment` that of each value times its `inward`.
    """
    middle, spread = (count - 1) / 2, count * (count * count - 1) / 12
    # For one channel the numerator is 0. Otherwise the small term is lost in rounding.
    return total / count + (inward - middle) * ((moment - middle * total) / (spread + 1e-30))


def reflected(index: _Count, length: _Count) -> _Count:
    """An index beyond 0 to length − 1, as if a mirror stood at each end."""
    turned = index % (2 * length)
    return turned - (turned // length) * (2 * (turned - length) + 1)


def is_calm(change: _Number, size: _Number) -> Array:
    """From the sums of squares of an opening, and of its change with a window one wider."""
    flags: Array = change <= 1e-12 * size  # type: ignore[assignment]
    return flags


def averaged_opening(xp: Selecting, eroded: Array, opened: Array, dilated: Array) -> Array:
    """`dilated` is that of the opening, whose erosion is the spectrum's own."""
    middle = dilated / 2 + eroded / 2
    return xp.where(opened < middle, opened, middle)
