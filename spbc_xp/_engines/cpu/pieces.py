"""Keeping each piece of a spectrum solvable, once the rule has replaced its weights."""

from __future__ import annotations

import math

from ..._base.protocols import Array
from ..._mathematics import reweighting
from ..._mathematics.reweighting import Precision, WeightSums
from . import lanes
from .block import LaneBlock, read, write
from .jit import inlined
from .sweeps import BASELINE, LAST_WEIGHT, VALUE, WEIGHT, Recursion, SweepInputs, channel_at


@inlined
def need_guarding(inputs: SweepInputs) -> bool:
    """Without breaks and repeated positions, the stop test is guard enough."""
    for distance in inputs.steps.flat:
        if distance == 0:
            return True
    return inputs.edges.size > 2


@inlined
def keep_ties(block: LaneBlock, n: int, precision: Precision) -> None:
    for i in range(n):
        e = read(block, i, VALUE) - read(block, i, BASELINE)
        old, new = read(block, i, LAST_WEIGHT), read(block, i, WEIGHT)
        write(block, i, WEIGHT, reweighting.unless_tied(lanes, e, old, new, precision))


@inlined
def keep_anchors(block: LaneBlock, recursion: Recursion, busy: Array) -> WeightSums:
    """Put old weights back where they must stay, and measure the change anew."""
    edges, change = recursion.inputs.edges, WeightSums(block.zero, block.zero)
    for piece in range(edges.size - 1):
        is_anchored = _is_anchored(block, recursion, piece, busy)
        for i in range(edges[piece], edges[piece + 1]):
            old = read(block, i, LAST_WEIGHT)
            new = lanes.merged(is_anchored, read(block, i, WEIGHT), old)
            write(block, i, WEIGHT, new)
            change = lanes.add_each(change, reweighting.weight_terms(old, new))
    return change


@inlined
def _is_anchored(block: LaneBlock, recursion: Recursion, piece: int, busy: Array) -> Array:
    zero, edges = block.zero, recursion.inputs.edges
    place, first, last = zero, lanes.full_like(zero, math.inf), lanes.full_like(zero, -math.inf)
    for i in range(edges[piece], edges[piece + 1]):
        channel = channel_at(block, recursion, i, read(block, i, WEIGHT))
        place = lanes.where(channel.step > 0, place + 1, place)
        first = lanes.where((channel.weight > 0) & (place < first), place, first)
        last = lanes.where(channel.weight > 0, place, last)
        if not lanes.any(busy & ~reweighting.is_anchored(recursion.order, first, last)):
            break
    return reweighting.is_anchored(recursion.order, first, last)
