"""Taking spectra into the lanes of the reweighting kernel, and results out of them.

Values pass through a stage. For all lanes at once that is the block itself. For one lane it is a
narrow block of its own, which spares the wide one all but a single visit.
"""

from __future__ import annotations

import math

import numpy as np

from ..._base.protocols import Array
from ..._mathematics import reweighting
from ..._mathematics.reweighting import Precision, Scaling, SpectrumSums
from . import lanes, sweeps
from .block import NO_JOB, LaneBlock, aim, gather, gather_whole, read, scatter, write
from .jit import inlined
from .sweeps import VALUE, WEIGHT, SweepInputs

# Between passes the gains are not needed, and their slots serve as the stage.
_NEW_WEIGHTS, _STAGED = sweeps.LEVEL_GAIN, sweeps.SLOPE_GAIN
STAGE_SLOTS = _STAGED + 1
#: Channels are moved and worked on in runs that stay in the first-level cache.
_RUN = 16


@inlined
def _is_included(stage: LaneBlock, i: int, has_weights: bool) -> Array:
    is_excluded: Array = (read(stage, i, _NEW_WEIGHTS) if has_weights else stage.zero) < 0
    return ~is_excluded


@inlined
def admit(
    block: LaneBlock,
    stage: LaneBlock,
    inputs: SweepInputs,
    jobs: np.ndarray,
    free: Array,
    precision: Precision,
) -> tuple[Scaling, SpectrumSums]:
    """Put scaled spectra in the `free` lanes. An excluded channel is NaN, with weight 0."""
    zero, n, has_weights = block.zero, inputs.x.shape[2], inputs.weights.size > 0
    if has_weights:
        gather_whole(stage, inputs.weights, jobs, _NEW_WEIGHTS)
    aim(stage, inputs.x, jobs, 0)
    lowest, highest = lanes.full_like(zero, math.inf), lanes.full_like(zero, -math.inf)
    for first in range(0, n, _RUN):
        last = min(first + _RUN, n)
        gather(stage, inputs.x, _STAGED, first, last)
        for i in range(first, last):
            x = lanes.where(_is_included(stage, i, has_weights), read(stage, i, _STAGED), math.nan)
            lowest = lanes.where(x < lowest, x, lowest)
            highest = lanes.where(x > highest, x, highest)
    scaling = reweighting.scaling(lanes, lowest, highest, precision)
    sums = SpectrumSums(zero, zero, zero, zero)
    for i in range(n):
        included = _is_included(stage, i, has_weights)
        y = reweighting.scaled(read(stage, i, _STAGED), scaling)
        sums = lanes.add_each(sums, reweighting.spectrum_terms(lanes, y, included, scaling))
        h = read(stage, i, _NEW_WEIGHTS) if has_weights else lanes.ones_like(zero)
        y, h = lanes.where(included, y, math.nan), lanes.where(included, h, 0)
        write(block, i, VALUE, lanes.merged(free, y, read(block, i, VALUE)))
        write(block, i, WEIGHT, lanes.merged(free, h, read(block, i, WEIGHT)))
    return scaling, sums


@inlined
def release(
    block: LaneBlock,
    stage: LaneBlock,
    slot: int,
    scaling: Scaling,
    out: np.ndarray,
    jobs: np.ndarray,
) -> None:
    """Write out a slot, with its scaling undone, for the lanes that have a job."""
    aim(stage, out, jobs, NO_JOB)
    for first in range(0, out.shape[2], _RUN):
        last = min(first + _RUN, out.shape[2])
        for i in range(first, last):
            write(stage, i, _STAGED, reweighting.restored(read(block, i, slot), scaling))
        scatter(stage, _STAGED, out, first, last)
