"""The two sweeps of a solve, for a block in which each lane has its own matrix."""

from __future__ import annotations

import math
from typing import NamedTuple

import numba
import numpy as np

from ..._base.protocols import Array
from ..._mathematics import step
from . import lanes
from .block import LaneBlock, expect, read, write
from .jit import CpuVariant, array_type, inlined, record_type

# The slots of a channel. The baseline takes the place of the offset.
VALUE, WEIGHT, LEVEL_GAIN, SLOPE_GAIN, OFFSET, FLEXIBILITY, STEP, KINK = range(8)
BASELINE = OFFSET
LAST_WEIGHT = LEVEL_GAIN  # once the way back has used that

# Where the flexibility and the steps come from.
UNIFORM, SHARED, IN_SLOTS = range(3)
_AHEAD = 8  # channels


class SweepInputs(NamedTuple):
    """A system and its spectra, shaped as in the mathematics. What is absent is empty."""

    x: np.ndarray
    weights: np.ndarray
    lam: np.ndarray
    flexibility: np.ndarray
    steps: np.ndarray
    edges: np.ndarray  # of the pieces, from 0 to n


class Recursion(NamedTuple):
    order: int
    limit: float  # of the matrix's size
    spacing: int
    inputs: SweepInputs
    inverse_lam: Array
    is_signed: bool  # whether a weight may be negative


def inputs_type(variant: CpuVariant) -> numba.types.Type:
    arrays = [array_type(variant.stored, 3, readonly=True)] * 5
    return record_type(SweepInputs, *arrays, array_type("intp", readonly=True))


@inlined
def channel_at(block: LaneBlock, recursion: Recursion, i: int, weight: Array) -> step.Channel:
    if recursion.spacing == UNIFORM:
        return step.Channel(weight, recursion.inverse_lam, lanes.ones_like(weight))
    if recursion.spacing == SHARED:
        flexibility = lanes.full_like(weight, recursion.inputs.flexibility.flat[i])
        distance = lanes.full_like(weight, recursion.inputs.steps.flat[i])
    else:
        flexibility, distance = read(block, i, FLEXIBILITY), read(block, i, STEP)
    return step.Channel(weight, flexibility * recursion.inverse_lam, distance)


@inlined
def starting_point(order: int, side: step.Side, determinant: Array) -> step.Point:
    return step.last_point(order, side, lanes.where(determinant == 0, math.nan, determinant))


@inlined
def eliminate(
    block: LaneBlock, recursion: Recursion, piece: int, are_spectra: bool, has_kinks: bool
) -> step.Point:
    """The forward sweep. It keeps the gains, and returns the point at the piece's last channel."""
    order, zero, edges = recursion.order, block.zero, recursion.inputs.edges
    matrix = step.Matrix(lanes.ones_like(zero), zero, zero, zero, zero)
    side = step.Side(zero, zero, zero, zero)
    for i in range(edges[piece], edges[piece + 1]):
        channel = channel_at(block, recursion, i, read(block, i, WEIGHT))
        rhs = read(block, i, VALUE)
        expect(block, i + _AHEAD, LEVEL_GAIN)
        if are_spectra:
            rhs = lanes.where(channel.weight > 0, channel.weight * rhs, 0)
        if has_kinks:
            side = step.kinked(order, side, matrix, read(block, i, KINK))
        before, matrix = matrix, step.advance_matrix(order, matrix, channel)
        gains = step.gains(order, before, matrix, channel)
        write(block, i, LEVEL_GAIN, gains.level)
        if order == 2:
            write(block, i, SLOPE_GAIN, gains.slope)
        write(block, i, OFFSET, step.offset(order, side, gains.per_side))
        side = step.advance_side(order, side, channel, matrix, rhs)
        size = step.size(order, matrix)
        if lanes.any((lanes.abs(size) if recursion.is_signed else size) > recursion.limit):
            factor = step.rescaling(lanes, size, recursion.limit)
            matrix, side = step.rescaled_matrix(matrix, factor), step.rescaled_side(side, factor)
    return starting_point(order, side, step.determinant(order, matrix))


@inlined
def substitute(
    block: LaneBlock, recursion: Recursion, i: int, point: step.Point, has_kinks: bool
) -> step.Point:
    """One channel of the backward sweep. A moment takes the place of its kink."""
    gains = step.Gains(read(block, i, LEVEL_GAIN), read(block, i, SLOPE_GAIN), block.zero)
    bend = step.bend_back(recursion.order, point, gains, read(block, i, OFFSET))
    write(block, i, BASELINE, point.level)
    channel = channel_at(block, recursion, i, block.zero)
    if has_kinks:
        kink = read(block, i, KINK)
        write(block, i, KINK, step.moment(lanes, bend, channel.flexibility))
        bend = bend - kink
    return step.retreat(recursion.order, point, channel.step, bend)
