"""A block of spectra in scratch memory, a channel at a time, and moving spectra in and out of it.

A job is one spectrum at one lam, numbered g m + row.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._base.protocols import Array
from . import access, lanes
from .jit import inlined

NO_JOB = -1
#: Spare values that let a block start on a cache line.
ALIGNMENT = 16


class LaneBlock(NamedTuple):
    """Each channel has some slots side by side, and each slot a value for each lane."""

    data: np.ndarray
    zero: Array
    width: int
    slots: int
    pitch: int  # from one slot to the next
    m: int
    starts: np.ndarray  # for each lane, where its row begins in the array being moved


@inlined
def new_block(
    scratch: np.ndarray, starts: np.ndarray, zero: Array, width: int, slots: int, m: int
) -> LaneBlock:
    skip = -np.intp(scratch.ctypes.data) % 64 // scratch.itemsize
    return LaneBlock(scratch[skip:], zero, width, slots, width, m, starts)


@inlined
def one_lane(block: LaneBlock, lane: int, zero: Array) -> LaneBlock:
    """A view for `read` and `write`. `zero` has one lane."""
    return LaneBlock(block.data[lane:], zero, 1, block.slots, block.pitch, block.m, block.starts)


@inlined
def read(block: LaneBlock, channel: int, slot: int) -> Array:
    values: Array = access.load(
        block.data, (channel * block.slots + slot) * block.pitch, block.zero
    )
    return values


@inlined
def write(block: LaneBlock, channel: int, slot: int, values: Array) -> None:
    access.store(block.data, (channel * block.slots + slot) * block.pitch, values)


@inlined
def expect(block: LaneBlock, channel: int, slot: int) -> None:
    """Fetch three slots early. Processors do that for reading, but hardly for writing."""
    access.prefetch_three(block.data, (channel * block.slots + slot) * block.pitch, block.zero)


@inlined
def row_start(array: np.ndarray, job: int, m: int) -> int:
    """Of a (g or 1, m or 1, any) array."""
    lams, rows, length = array.shape
    g = job // m if lams > 1 else 0
    return int((g * rows + (job % m if rows > 1 else 0)) * length)


@inlined
def one_value_each(block: LaneBlock, array: np.ndarray, jobs: np.ndarray) -> Array:
    """From an array of shape (g or 1, m or 1, 1). A lane without a job gets that of job 0."""
    values = block.zero
    for lane in range(block.width):
        values = lanes.put(values, lane, array.flat[row_start(array, max(jobs[lane], 0), block.m)])
    return values


@inlined
def aim(block: LaneBlock, array: np.ndarray, jobs: np.ndarray, fallback: int) -> None:
    """Prepare to move the rows of `jobs`. A lane without one gets the start `fallback`."""
    for lane in range(block.width):
        block.starts[lane] = fallback if jobs[lane] < 0 else row_start(array, jobs[lane], block.m)


@inlined
def gather(block: LaneBlock, array: np.ndarray, slot: int, first: int, last: int) -> None:
    """Fill a slot for a range of channels. No start may be negative."""
    side, pace = access.square_side(block.zero), block.slots * block.width
    end = last - (last - first) % side
    for lane in range(0, block.width, side):
        starts, place = block.starts[lane:], slot * block.width + lane
        for i in range(first, end, side):
            access.read_square(array, starts, i, block.data, i * pace + place, pace, block.zero)
    for i in range(end, last):
        for lane in range(block.width):
            at = np.uintp(i * pace + slot * block.width + lane)
            block.data[at] = array.flat[block.starts[lane] + i]


@inlined
def scatter(block: LaneBlock, slot: int, array: np.ndarray, first: int, last: int) -> None:
    """Write a slot's range of channels, for the lanes whose start is not negative."""
    side, pace = access.square_side(block.zero), block.slots * block.width
    end = last - (last - first) % side
    for lane in range(0, block.width, side):
        starts, place = block.starts[lane:], slot * block.width + lane
        for i in range(first, end, side):
            access.write_square(array, starts, i, block.data, i * pace + place, pace, block.zero)
    for i in range(end, last):
        for lane in range(block.width):
            if block.starts[lane] >= 0:
                at = np.uintp(i * pace + slot * block.width + lane)
                array.flat[block.starts[lane] + i] = block.data[at]


@inlined
def gather_whole(block: LaneBlock, array: np.ndarray, jobs: np.ndarray, slot: int) -> None:
    aim(block, array, jobs, 0)
    gather(block, array, slot, 0, array.shape[2])


@inlined
def scatter_whole(block: LaneBlock, slot: int, array: np.ndarray, jobs: np.ndarray) -> None:
    aim(block, array, jobs, NO_JOB)
    scatter(block, slot, array, 0, array.shape[2])
