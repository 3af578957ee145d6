"""The polynomial fits, apart from their sums. The functions may use operators and `Selecting`.

A fit is a projection on polynomials that are orthonormal under the weights. Each is the one before
times the position, less its share of all earlier ones. Powers of the position would be nearly
parallel at a high order, and lose every digit of float32.
"""

from __future__ import annotations

from .._base.protocols import Array, Selecting, Value

#: One round of Gram-Schmidt leaves too much where the channels that count lie close together.
ROUNDS = 2


def centred(place: Array, first: Value, last: Value) -> Array:
    """From −1 to 1."""
    return (2 * place - (first + last)) / (last - first)


def is_independent(before: Value, after: Value, eps: float) -> Array:
    """From a vector's sums of squares, before and after the earlier ones were taken from it."""
    is_left: Array = after > eps**1.5 * before
    return is_left


def is_peak(y: Array, z: Array, deviation: Value) -> Array:
    flags: Array = z + deviation < y
    return flags


def cut_off(xp: Selecting, y: Array, z: Array, allowance: Value) -> Array:
    ceiling = z + allowance
    return xp.where(y < ceiling, y, ceiling)


def is_settled(change: Value, size: Value, tol: float, rounding: Value) -> Array:
    """`change` and `size` are root mean squares, of the baseline or of the residual."""
    flags: Array = (change < tol * size) | (change <= rounding)  # type: ignore[assignment]
    return flags
