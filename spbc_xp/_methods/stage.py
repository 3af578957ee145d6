"""What a step of a treatment is given: spectra, and what is known of their channels and rows."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._base.arrays.transfer import taken
from .._base.protocols import Array
from .._inputs.analytes import Encoding
from .._inputs.arguments import Breaks
from .._inputs.known_axis import gaps_in
from .._inputs.layout import break_indices

if TYPE_CHECKING:
    from .result import Fit


class Channels(NamedTuple):
    """Each array is (n,), and on the host."""

    positions: np.ndarray | None = None  # which the fits follow
    breaks: tuple[int, ...] = ()
    exclude: np.ndarray | None = None
    axis: np.ndarray | None = None  # in which ranges are written. None stands for 0, 1, 2, …
    stops_at_gaps: bool = False  # whether windows do, at those of the axis

    def breaks_for_windows(self, breaks: Breaks | None, least: int = 0) -> Breaks | None:
        if self.axis is None or not self.stops_at_gaps:
            return breaks
        return gaps_in(self.axis, break_indices(breaks, self.axis.size), least) or None


class Stage(NamedTuple):
    """Spectra between two steps, with their channels last."""

    x: Array
    channels: Channels
    analytes: Array | None = None  # as numbers, with a row for each spectrum
    encoding: Encoding = ()  # of those
    unit: str = ""  # of the spectra, which may say where their peaks point
    #: If so, x is finite throughout, and its excluded channels will be dropped in the end.
    is_for_regression: bool = False
    omits_missing: bool = False
    workers: int | None = None
    fit: Fit | None = None  # of the last step, if that subtracted a baseline for its own sake

    @property
    def axis(self) -> np.ndarray:
        return (
            np.arange(float(self.x.shape[-1])) if self.channels.axis is None else self.channels.axis
        )

    @property
    def features(self) -> Array:
        """Without the excluded channels."""
        exclude = self.channels.exclude
        return self.x if exclude is None else taken(self.x, np.flatnonzero(~exclude), -1)

    def rows(self, indices: np.ndarray) -> Stage:
        analytes = None if self.analytes is None else taken(self.analytes, indices, 0)
        return self._replace(x=taken(self.x, indices, 0), analytes=analytes)

    def less_baseline(self, fit: Fit) -> Stage:
        return self._replace(x=fit.corrected, fit=None if self.is_for_regression else fit)


class TrainingRows(NamedTuple):
    """What a step may learn from, beside the spectra. Each array has an entry for each row."""

    rows: np.ndarray  # indices into the spectra
    y: np.ndarray | None
    groups: np.ndarray
    max_components: int = 20
    seed: int = 0

    @classmethod
    def all_of(cls, count: int) -> TrainingRows:
        return cls(np.arange(count), None, np.arange(count))
