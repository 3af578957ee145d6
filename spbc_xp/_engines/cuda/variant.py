"""Which kernel serves a task, and how it spreads a spectrum over a block."""

from __future__ import annotations

import functools
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from ..._mathematics.auto import network, weights
from ..._mathematics.auto.formulas import CELLS, POINTS
from ..._mathematics.problem import RuleName
from ..._mathematics.unpenalised import Automatic, Opening, Polynomial, Snip

KernelName: TypeAlias = Literal[
    "solve",
    "solve_shared",
    "reweight",
    "project",
    "basis",
    "polynomial",
    "snip",
    "opening",
    "automatic",
]
#: The kernels that fit a piece of any length at a time, and their tasks.
PIECEWISE: dict[KernelName, type[Polynomial | Snip | Opening | Automatic]] = {
    "polynomial": Polynomial,
    "snip": Snip,
    "opening": Opening,
    "automatic": Automatic,
}

WARP = 32
#: With more warps than this, a thread could not have all the 255 registers that it may need.
MAX_WARPS = 8
MAX_SEGMENT = 32
MAX_CHANNELS = MAX_WARPS * WARP * MAX_SEGMENT
#: Up to here float32 can count the channels of a piece.
_MAX_PIECE_CHANNELS = 2**24
_PIECE_WARPS = 4
#: With more shared memory than this, a multiprocessor would hold only one block of a piece.
_MOST_PIECE_BYTES = 112 * 1024
#: The rows in shared memory that every solve needs: the values and the weights.
_LEAST_ROWS = 2
#: No kernel declares more shared memory than this by itself, for each of its warps.
_FIXED_VALUES_PER_WARP = 112


class Features(NamedTuple):
    """What a kernel must be able to do."""

    kernel: KernelName
    dtype: str
    order: int = 1
    rule: RuleName | None = None
    is_uneven: bool = False
    has_breaks: bool = False
    has_kinks: bool = False
    version: int = 0  # of the weights of `auto`

    @property
    def computed(self) -> str:
        """The dtype of the arithmetic."""
        return "float64" if self.kernel == "automatic" else self.dtype

    @property
    def itemsize(self) -> int:
        return 4 if self.computed == "float32" else 8

    @property
    def most_channels(self) -> int:
        return _MAX_PIECE_CHANNELS if self.kernel in PIECEWISE else MAX_CHANNELS


class Variant(NamedTuple):
    """One compiled kernel. kernels/job.cuh explains the fields. Only a solve has segments."""

    features: Features
    warps: int
    segment: int
    stages_extras: bool = True
    shared_gains: int = 0
    room: int = 0  # bytes of shared memory for a piece's scratch, or for the network's state

    @property
    def threads(self) -> int:
        return self.warps * WARP

    @property
    def capacity(self) -> int:
        return self.threads * self.segment

    @property
    def shared_bytes(self) -> int:
        """The most that a launch asks for: the rows, any remembered transfers, and the room."""
        features = self.features
        if features.kernel == "project" or self.segment == 0:
            return self.room
        rows = _LEAST_ROWS + self.stages_extras * (2 * features.is_uneven + features.has_kinks)
        per_thread = rows * (self.segment + 1) + self.shared_gains
        if features.kernel == "solve_shared":
            levels, side, point = 6, features.order**2, features.order
            per_thread += levels * (side**2 + point**2)
        return per_thread * self.threads * features.itemsize + self.room

    @property
    def fixed_bytes(self) -> int:
        return _FIXED_VALUES_PER_WARP * self.warps * self.features.itemsize

    def fits(self, shared_limit: int) -> bool:
        return self.shared_bytes + self.fixed_bytes <= shared_limit


class NetworkLayout(NamedTuple):
    """The states of the levels of `auto`'s network, each between two cells of zeros."""

    features: list[int]
    starts: list[int]
    values: int


def network_layout(version: int) -> NetworkLayout:
    widths = {name: shape[1] for _, name, shape, _ in weights.contents(version)}
    features = [widths["start"], *(widths[f"down{i}"] for i in range(len(network.MERGED)))]
    starts, end, cells = [], 0, CELLS
    for width, merged in zip(features, (*network.MERGED, 1), strict=True):
        starts.append(end + width)
        end, cells = end + (cells + 2) * width, cells // merged
    return NetworkLayout(features, starts, end)


@functools.lru_cache(maxsize=256)
def variant_for(features: Features, n: int, shared_limit: int) -> Variant | None:
    """None if n channels fit in no block. `shared_limit` is the device's, in bytes."""
    if n > features.most_channels:
        return None
    if features.kernel == "basis":
        return Variant(features, MAX_WARPS, 0)
    if features.kernel == "automatic":
        room = network_layout(features.version).values * np.dtype(features.dtype).itemsize
        variant = Variant(features, CELLS // WARP, POINTS // CELLS, room=room)
        return variant if variant.fits(shared_limit) else None
    if features.kernel in PIECEWISE:
        variant = Variant(features, _PIECE_WARPS, 0)
        return variant._replace(room=min(shared_limit, _MOST_PIECE_BYTES) - variant.fixed_bytes)
    # Long segments spend least on scans. These many bytes of each array still leave registers.
    is_shared = features.kernel == "solve_shared"
    longest = (64 if is_shared else 128) // features.itemsize
    warps = min(-(-n // (WARP * longest)), MAX_WARPS)
    segment = 4 * -(-n // (4 * WARP * warps))
    roomy = Variant(features, warps, segment)
    if is_shared and (segment > longest or not roomy.fits(shared_limit)):
        return variant_for(features._replace(kernel="solve"), n, shared_limit)
    # Only the longest float64 spectra have more gains than registers.
    overflow = 4 * max(segment - longest - 8, 0) * (features.kernel == "reweight")
    choices = (
        Variant(features, warps, segment, stages_extras, shared_gains)
        for shared_gains in range(overflow, -1, -1)
        for stages_extras in (True, False)
    )
    return next((variant for variant in choices if variant.fits(shared_limit)), None)
