"""One channel of the weighted solve. Every engine runs or compiles these definitions.

The best cost of the channels so far, for level z and slope s at the last of them, is
(p z² − 2 q z s + r s² − 2 u z − 2 v s)/w. The recursion also carries d = (p r − q²)/w, and y and t,
which are d times the best level and slope. With them a step is linear, and its matrix part only
adds like signs, which keeps float32 right at any lam and across runs of zero weights.

Order 1 has no slope, and uses only w, p and u. The functions may use operators and `Arithmetic`.
"""

from __future__ import annotations

from typing import NamedTuple

from .._base.protocols import Arithmetic, Array, Value


class Channel(NamedTuple):
    weight: Array
    flexibility: Array  # of the bend on the way here, over lam
    step: Value


class Matrix(NamedTuple):
    """The part of the cost that the spectrum has no say in. It starts as (1, 0, 0, 0, 0)."""

    w: Array
    p: Array
    q: Array
    r: Array
    d: Array


class Side(NamedTuple):
    """The part that is linear in the right-hand side. It starts as zeros."""

    u: Array
    v: Array
    y: Array
    t: Array


class Gains(NamedTuple):
    """The bend on the way back from a channel is level z − slope s + offset."""

    level: Array
    slope: Array
    per_side: Array  # the offset for a side of 1


class Point(NamedTuple):
    level: Array
    slope: Array


class NoRightHandSide:
    """That of a unit vector, which spares it the sums with 0."""

    def __mul__(self, other: object) -> NoRightHandSide:
        return self

    def __add__(self, other: object) -> object:
        return other


def scaled_flexibility(xp: Arithmetic, flexibility: Array, largest: Array, most: float) -> Array:
    """For the same system with its weights divided by `largest`."""
    scaled = flexibility * largest
    return xp.where(scaled > most, most, scaled)


def advance_matrix(order: int, matrix: Matrix, channel: Channel) -> Matrix:
    w, p, q, r, d = matrix
    h, c, step = channel
    if order == 1:
        w = w + c * p
        return Matrix(w, p + h * w, q, r, d)
    w, p = w + c * r, p + c * d
    r = (r + (2 * step) * q) + (step * step) * p
    return Matrix(w, p + h * w, q + step * p, r, d + h * r)


def advance_side(order: int, side: Side, channel: Channel, after: Matrix, rhs: Value) -> Side:
    """Take in a value of the right-hand side. `after` is the matrix that has taken its weight."""
    u, v, y, t = side
    h, c, step = channel
    if order == 1:
        return Side(rhs * after.w + u, v, y, t)
    u = u + c * y
    v = v - step * u
    # rhs comes first in each sum, which shortens the chain from one channel to the next.
    y, t = (rhs * after.r + y) + step * t, (rhs * after.q + t) + h * v
    return Side(rhs * after.w + u, v, y, t)


def kinked(order: int, side: Side, before: Matrix, kink: Array) -> Side:
    """The side after a bend that costs nothing. It comes ahead of the channel's own step."""
    u, v, y, t = side
    if order == 1:
        return Side(u + kink * before.p, v, y, t)
    return Side(u - kink * before.q, v + kink * before.r, y, t + kink * before.d)


def gains(order: int, before: Matrix, after: Matrix, channel: Channel) -> Gains:
    per_side = channel.flexibility / after.w
    if order == 1:
        return Gains(per_side * before.p, per_side, per_side)
    level = per_side * before.q
    return Gains(level, per_side * before.r + channel.step * level, per_side)


def offset(order: int, before: Side, per_side: Array) -> Array:
    return per_side * (before.u if order == 1 else before.v)


def size(order: int, matrix: Matrix) -> Array:
    """Dividing matrix and side by it changes nothing, and keeps them in range.

    It only grows, unless there are negative weights. Those can give it either sign.
    """
    return matrix.w + (matrix.p if order == 1 else matrix.d)


def rescaled_matrix(matrix: Matrix, factor: Array) -> Matrix:
    w, p, q, r, d = matrix
    return Matrix(w * factor, p * factor, q * factor, r * factor, d * factor)


def rescaled_side(side: Side, factor: Array) -> Side:
    return Side(side.u * factor, side.v * factor, side.y * factor, side.t * factor)


def determinant(order: int, matrix: Matrix) -> Array:
    """Exactly 0 if too few positions have a positive weight."""
    return matrix.p if order == 1 else matrix.d


def last_point(order: int, side: Side, determinant: Array) -> Point:
    return Point((side.u if order == 1 else side.y) / determinant, side.t / determinant)


def bend_back(order: int, point: Point, gains: Gains, offset: Value) -> Array:
    """Free of the cancellation that differences of the baseline would have."""
    if order == 1:
        return offset - gains.level * point.level
    return (gains.level * point.level + offset) - gains.slope * point.slope


def retreat(order: int, point: Point, step: Value, bend: Array) -> Point:
    """The point at the channel before. With a kink, `bend` is `bend_back` less the kink."""
    if order == 1:
        return Point(point.level + bend, point.slope)
    return Point(point.level - step * point.slope, point.slope + bend)


def moment(xp: Arithmetic, bend: Array, flexibility: Array) -> Array:
    """From `bend_back`. Between repeated positions nothing can bend, and any value will do."""
    return -bend / xp.where(flexibility > 0, flexibility, 1.0)
