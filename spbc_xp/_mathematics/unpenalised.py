"""What an engine is asked for by the methods that have no penalty.

Each piece of each spectrum is fitted by itself. Channels are in order of position.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from .._base.protocols import Array

#: A piece with fewer channels left than this gets a NaN baseline.
LEAST_CHANNELS = 2


class OrderedSpectra(NamedTuple):
    x: Array  # (m, n)
    places: Array  # (n,), rising, in any unit
    excluded: Array | None = None  # (m or 1, n), like the weights
    weights: Array | None = None  # a value that is not finite is excluded if its weight is 0

    def map(self, change: Callable[[Array], Array]) -> OrderedSpectra:
        others = (None if values is None else change(values) for values in self[2:])
        return OrderedSpectra(change(self.x), change(self.places), *others)

    def rows(self, some: slice) -> OrderedSpectra:
        own = (v if v is None or v.shape[0] == 1 else v[some, :] for v in self[2:])
        return OrderedSpectra(self.x[some, :], self.places, *own)


class FitOptions(NamedTuple):
    breaks: tuple[int, ...] = ()
    omits_missing: bool = False
    sign: float = 1.0  # −1 for peaks that point down
    segments: tuple[int, ...] = ()  # the channels at which a new hull starts within a piece


class Polynomial(NamedTuple):
    """Fit, cut the spectrum off at a ceiling, and fit again. No passes give the plain fit."""

    order: int = 2
    max_iter: int = 0
    tol: float = 0.0
    uses_original: bool = False  # instead of what earlier passes have left
    masks_peaks: bool = False
    num_std: float = 0.0
    watches_deviation: bool = False  # instead of the change of the baseline


class Snip(NamedTuple):
    """SNIP."""

    half_window: int = 0  # 0, here and in an opening, stands for each spectrum's own
    is_decreasing: bool = False
    smoothing: int = 0  # the half window of a moving average
    filter_order: int = 2


class Opening(NamedTuple):
    half_window: int = 0


class Hull(NamedTuple):
    smoothing: int = 0
    keeps_corners: bool = False  # as the outcome's weights, which are 1 there and otherwise 0


Task: TypeAlias = Polynomial | Snip | Opening | Hull


class Automatic(NamedTuple):
    """`auto` has a penalty, but reaches a GPU's kernel as these methods do."""

    version: int  # of its weights


def keeps_weights(task: Task) -> bool:
    return isinstance(task, Hull) and task.keeps_corners
