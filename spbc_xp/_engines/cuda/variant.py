"""Which kernel serves a task, and how it spreads a spectrum over a block."""

from __future__ import annotations

import functools
from typing import Literal, NamedTuple, TypeAlias

from ..._mathematics.problem import RuleName

KernelName: TypeAlias = Literal["solve", "solve_shared", "reweight", "project"]

WARP = 32
#: With more warps than this, a thread could not have all the 255 registers that it may need.
MAX_WARPS = 8
MAX_SEGMENT = 32
MAX_CHANNELS = MAX_WARPS * WARP * MAX_SEGMENT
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

    @property
    def itemsize(self) -> int:
        return 4 if self.dtype == "float32" else 8


class Variant(NamedTuple):
    """One compiled kernel. kernels/job.cuh explains the fields."""

    features: Features
    warps: int
    segment: int
    stages_extras: bool = True
    shared_gains: int = 0

    @property
    def threads(self) -> int:
        return self.warps * WARP

    @property
    def capacity(self) -> int:
        return self.threads * self.segment

    @property
    def shared_bytes(self) -> int:
        """What the launch must ask for: the rows, and any remembered transfers."""
        features = self.features
        if features.kernel == "project":
            return 0
        rows = _LEAST_ROWS + self.stages_extras * (2 * features.is_uneven + features.has_kinks)
        per_thread = rows * (self.segment + 1) + self.shared_gains
        if features.kernel == "solve_shared":
            levels, side, point = 6, features.order**2, features.order
            per_thread += levels * (side**2 + point**2)
        return per_thread * self.threads * features.itemsize

    def fits(self, shared_limit: int) -> bool:
        fixed = _FIXED_VALUES_PER_WARP * self.warps * self.features.itemsize
        return self.shared_bytes + fixed <= shared_limit


@functools.lru_cache(maxsize=256)
def variant_for(features: Features, n: int, shared_limit: int) -> Variant | None:
    """None if n channels fit in no block. `shared_limit` is the device's, in bytes."""
    if n > MAX_CHANNELS:
        return None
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
