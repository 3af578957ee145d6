"""Keeping each piece of a spectrum solvable, once the rule has replaced its weights."""

from __future__ import annotations

import math

from ...._base.protocols import Array
from ...._mathematics import reweighting
from ...._mathematics.reweighting import WeightSums
from ..traced import lanes
from ..traced.flow import Variable, span, summed, while_
from ..traced.memory import Memory
from .block import LAST_WEIGHT, STEP, WEIGHT, Block


def keep_anchors(block: Block, edges: Memory, busy: Array) -> WeightSums:
    """Put old weights back where they must stay, and measure the change."""
    change = Variable(WeightSums(block.variant.zero, block.variant.zero))
    for piece in span(1, edges.shape[0]):
        is_anchored = _is_anchored(block, edges[piece - 1], edges[piece], busy)
        for i in span(edges[piece - 1], edges[piece]):
            old = block.read(LAST_WEIGHT, i)
            new = lanes.merged(is_anchored, block.read(WEIGHT, i), old)
            block.write(WEIGHT, i, new)
            change.value = summed(change.value, reweighting.weight_terms(old, new))
    return change.value


def _is_anchored(block: Block, start: Array, end: Array, busy: Array) -> Array:
    zero, i = block.variant.zero, Variable(start)
    place, first, last = Variable(zero), Variable(zero + math.inf), Variable(zero - math.inf)

    def so_far() -> Array:
        return reweighting.is_anchored(block.variant.order, first.value, last.value)

    with while_(lambda: (i.value < end) & lanes.any(busy & ~so_far())):
        moves = block.read(STEP, i.value) > 0 if block.variant.is_uneven else zero == 0
        place.value = lanes.where(moves, place.value + 1, place.value)
        counts = block.read(WEIGHT, i.value) > 0
        first.value = lanes.where(counts & (place.value < first.value), place.value, first.value)
        last.value, i.value = lanes.where(counts, place.value, last.value), i.value + 1
    return so_far()
