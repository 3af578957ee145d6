"""The weighted solve by segmented shooting, which needs no gains and no division for a channel.

The baseline is a beam that each channel pulls with the force h (x − z). From its level, slope,
shear and moment at one channel, those at the next follow in five operations. Such a shot magnifies
its errors as it goes, so the channels are cut into short segments:

1. On the way there, two shots cross each segment, and give a checkpoint at its end: the best cost
   of the channels so far, for any level and slope.
2. On the way back, one shot gives the baseline. At each checkpoint it is aimed anew.

The way there loses digits when a few channels outweigh the rest, and says so. The slower recursion
of `step.py` then gives the checkpoints, as it always does in float32, at order 1 and with kinks.
"""

from __future__ import annotations

from typing import NamedTuple

from .._base.protocols import Arithmetic, Array, Value
from .step import Channel, Matrix, Point, Side

#: The longest segment, in units of (lam/h)^(1/2d) channels at order d. Errors grow by at most
#: e to this power.
REACH = {"float32": 2.05, "float64": 8.2}
#: The two shots are trusted while no difference of theirs loses more than this factor.
_MOST_LOSS = 200


class Shot(NamedTuple):
    """The last two are half the gradient, by the first two, of the cost of the earlier channels."""

    level: Array
    slope: Array
    shear: Array
    moment: Array


class Checkpoint(NamedTuple):
    """That cost is p z² − 2 q z s + r s² − 2 u z − 2 v s. Order 1 uses only p and u.

    It includes the bend that follows, so that the way back never passes a heavy weight unaimed.
    """

    p: Array
    q: Array
    r: Array
    u: Array
    v: Array


class Volley(NamedTuple):
    """Shots from a level of 1 and from a slope of 1, and the work of the side along each."""

    first: Shot
    second: Shot
    first_work: Array
    second_work: Array


def fired(xp: Arithmetic, start: Checkpoint) -> Volley:
    one = xp.ones_like(start.p)
    zero, cross = one - 1, -start.q
    return Volley(Shot(one, zero, start.p, cross), Shot(zero, one, cross, start.r), *start[3:])


def _flown(shot: Shot, channel: Channel) -> Shot:
    z, s, shear, moment = shot
    z, moment = z + channel.step * s, moment - channel.step * shear
    return Shot(z, s + channel.flexibility * moment, shear + channel.weight * z, moment)


def advanced(volley: Volley, channel: Channel, side: Array) -> Volley:
    """Here the weight and the side are over lam, and the flexibility is that of the next bend."""
    first, second = _flown(volley.first, channel), _flown(volley.second, channel)
    works = volley.first_work + side * first.level, volley.second_work + side * second.level
    return Volley(first, second, *works)


def landed(volley: Volley) -> Checkpoint:
    """For weights over lam."""
    (z1, s1, v1, m1), (z2, s2, v2, m2), b1, b2 = volley
    per_area = 1 / (z1 * s2 - z2 * s1)
    terms = s2 * v1 - s1 * v2, s1 * m2 - s2 * m1, z1 * m2 - z2 * m1, s2 * b1 - s1 * b2
    return Checkpoint(*(term * per_area for term in (*terms, z1 * b2 - z2 * b1)))


def lowest_point(xp: Arithmetic, volley: Volley) -> tuple[Point, Array]:
    """Where the way back starts, and whether that can be trusted.

    It cannot if the weights huddle far from this end of the last segment, or from its other end.
    """
    (z1, _, _, m1), (z2, _, _, m2), *_ = volley
    p, q, r, u, v = landed(volley)
    determinant = p * r - q * q
    point = Point((r * u + q * v) / determinant, (p * v + q * u) / determinant)
    is_wide = xp.abs(determinant) * _MOST_LOSS > xp.abs(p * r)
    return point, is_wide & (xp.abs(z1 * m2 - z2 * m1) * (_MOST_LOSS / 5) > xp.abs(z2 * m1))


def from_recursion(
    order: int, matrix: Matrix, side: Side, flexibility: Value, lam: Array
) -> Checkpoint:
    """The recursion has had the weights over lam, and `flexibility` is that of the next bend."""
    w, p, q, r, d = matrix
    if order == 1:
        factor = lam / (w + flexibility * p)
        return Checkpoint(p * factor, q, r, side.u * factor, side.v)
    factor, u = lam / (w + flexibility * r), side.u + flexibility * side.y
    return Checkpoint(*(term * factor for term in (p + flexibility * d, q, r, u, side.v)))


def aimed(order: int, shot: Shot, at: Checkpoint) -> Shot:
    z, s = shot.level, shot.slope
    if order == 1:
        return Shot(z, s, at.p * z - at.u, shot.moment)
    return Shot(z, s, at.p * z - (at.q * s + at.u), (at.r * s - at.v) - at.q * z)


def bending_moment(order: int, shot: Shot) -> Array:
    """Of the bend that the way back meets next."""
    return shot.shear if order == 1 else shot.moment


def bent(order: int, shot: Shot, flexibility: Array, kink: Value) -> Shot:
    """On the way back to a channel, whose baseline the level then is. `flexibility` is over lam."""
    z, s, shear, moment = shot
    if order == 1:
        return Shot((z - kink) - flexibility * shear, s, shear, moment)
    return Shot(z, (s - kink) - flexibility * moment, shear, moment)


def stepped(order: int, shot: Shot, pull: Array, step: Value) -> Shot:
    """On the way back from a channel, which pulls by its right-hand side less h z."""
    z, s, shear, moment = shot
    shear = shear + pull
    if order == 1:
        return Shot(z, s, shear, moment)
    return Shot(z - step * s, s, shear, moment + step * shear)


def compliance(order: int, channels: Array, flexibility: Array, length: Array) -> Array:
    """A bound on how far forces of 1 can move a run of channels, from the sums over it."""
    return channels * flexibility * (length * length if order == 2 else 1)


def with_hinge(xp: Arithmetic, flexibility: Array, usual: Array) -> Array:
    """For `compliance`. A bend far softer than those before it magnifies the errors of a moment."""
    excess = flexibility / usual
    excess = excess * excess * excess / 100
    return xp.where(excess > 1, flexibility * excess, flexibility)


def is_too_short(segment: Array, n: Array) -> Array:
    """For the two shots. The rounding at a heavy channel acts on a lever of up to n channels."""
    is_short: Array = (segment < 16) | (segment * segment * segment * 100 < n * n)
    return is_short


def is_too_long(order: int, compliance: Array, heaviest: Array, reach: float) -> Array:
    """Whether a run needs a checkpoint inside, if no weight over lam is above `heaviest`."""
    is_long: Array = compliance * heaviest > reach ** (2 * order)
    return is_long
