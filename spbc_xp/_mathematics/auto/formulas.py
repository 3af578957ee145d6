"""What `auto` computes at one point or cell, apart from its sums, its solves and its network.

The CUDA kernel compiles these too. The trained weights depend on every number here.
"""

from __future__ import annotations

from typing import NamedTuple

from ..._base.arrays import namespace
from ..._base.arrays.operations import clipped
from ..._base.protocols import Array

POINTS, CELLS, PASSES = 1024, 128, 3
#: Of the plain smoothers that show the network a spectrum's noise, its peaks and its outline.
FIRST_LAMS = 1e1, 1e4, 1e8
#: A step of the axis that is this many times those beside it is a gap, with no data in it.
_GAP = 5
#: A jump is this many times the mean of so many steps beside it.
_JUMP, BESIDE = 8, 6
#: A residual below this share of the spectrum's range is rounding.
_ROUNDING = 1e-6


# The grid. A point is the mean of `each` evenly spaced samples.


def is_jump(rise: Array, usual: Array) -> Array:
    """From the dead channels at an end, such as zeros, to the spectrum."""
    flags: Array = (namespace(rise).abs(rise) > _JUMP * usual) & (usual > 0)
    return flags


def is_gap(step: Array, before: Array, after: Array) -> Array:
    flags: Array = (step > _GAP * namespace(step).maximum(before, after)) & (step > _GAP)
    return flags


def nearness(width: Array, share: Array) -> Array:
    """How far a sample within a gap counts as measured."""
    return clipped(1 - width * namespace(share).minimum(share, 1 - share), 0.0, 1.0)


def spacing(first: Array, last: Array, each: Array | int) -> Array:
    return namespace(first).where(last > first, last - first, 1.0) / (each * POINTS - 1)


def point_of(place: Array, first: Array, last: Array, each: Array | int) -> Array:
    """Where a channel lies, counted in points."""
    xp = namespace(place)
    sample = (xp.minimum(xp.maximum(place, first), last) - first) / spacing(first, last, each)
    return (sample - (each - 1) / 2) / each


# What the network is told of a residual e


def power(mean_square: Array) -> Array:
    """Of a cell."""
    return mean_square + _ROUNDING**2


def level(power: Array) -> Array:
    return namespace(power).log(power) / 2


def compressed(e: Array, typical: Array) -> Array:
    """`typical` is the exponential of `usual`, the mean level of the cells that were measured."""
    xp = namespace(e)
    return xp.copysign(xp.log(1 + xp.abs(e) * (3 / typical)), e) / 2


def bounded(e: Array, rms: Array) -> Array:
    return 2 * e / (rms + namespace(e).abs(e))


def loudness(level: Array, usual: Array) -> Array:
    return (level - usual) / 2


def noisiness(usual: Array) -> Array:
    return usual / 3 + 2


def density(channels: Array) -> Array:
    return namespace(channels).log(clipped(channels / POINTS, 0.02, 16.0)) / 2


# What it makes of that


class Advice(NamedTuple):
    """The network's outputs for a cell."""

    trust: Array
    strictness: Array
    centre: Array
    stiffness: Array
    band: Array


def point_weight(compressed: Array, advice: Advice) -> Array:
    """A point counts as far as its residual is what the network expects of baseline in its cell."""
    surprise = compressed * (1.5 + advice.strictness) - 2 * advice.centre
    return namespace(surprise).exp(clipped(2 * advice.trust - surprise * surprise, -20.0, 4.0))


def stiffness(advice: Advice) -> Array:
    return namespace(advice.stiffness).exp(clipped(14 + 4 * advice.stiffness, -2.0, 28.0))


def band_height(typical: Array, advice: Advice) -> Array:
    """Where bands overlap no point is on the baseline, so the lowest are taken less this."""
    return typical * namespace(typical).exp(clipped(2 * advice.band - 3, -12.0, 8.0))
