"""What a calibration consists of, and which spectra it accepts."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._base.arrays import to_numpy
from ..._inputs import checks
from ..._inputs.analytes import Encoding
from ..._inputs.labels import as_index, as_numbers, matching
from ..treatments.applying import Channels
from ..treatments.steps import Steps
from .blend import Target
from .novelty import Novelty

if TYPE_CHECKING:
    import pandas as pd


class FittedAxis(NamedTuple):
    """What was known of the channels. The treatments follow `Channels`, and not this."""

    size: int
    positions: np.ndarray | None
    labels: tuple[str, ...] | None

    def order_of(self, size: int, labels: pd.Index | None, positions: object) -> np.ndarray | None:
        """The order that puts new spectra on this axis, or None if they are on it."""
        remedy = "resample the spectra, or calibrate anew"
        if size != self.size:
            raise ValueError(
                f"the spectra have {size} channels, but the calibration's axis has {self.size}: "
                + remedy
            )
        if positions is not None:
            given = to_numpy(checks.unmasked("positions", positions))
            if given.shape != (size,):
                raise ValueError(f"positions has shape {given.shape}: give one for each channel")
            if self.positions is not None:
                labels = as_index(given.tolist())
        if labels is None or list(map(str, labels)) == list(map(str, range(size))):
            return None
        by_position = self.positions is not None and as_numbers(labels) is not None
        by_label = self.labels is not None and (positions is None or self.positions is None)
        known = [as_index(self.labels or ())] if by_label else []
        known += [as_index(np.asarray(self.positions).tolist())] if by_position else []
        for fitted in known:
            if (order := matching(labels, fitted, are_channels=True)) is not None:
                return None if (order == np.arange(size)).all() else order
        if known:
            raise ValueError(
                f"the axis of these spectra, from {labels[0]} to {labels[-1]}, differs from the "
                f"calibration's, from {known[0][0]} to {known[0][-1]}: {remedy}"
            )
        return None


def axis_of(size: int, labels: pd.Index | None, positions: np.ndarray | None) -> FittedAxis:
    if labels is None or list(map(str, labels)) == list(map(str, range(size))):
        return FittedAxis(size, positions, None)
    return FittedAxis(
        size, as_numbers(labels) if positions is None else positions, (*map(str, labels),)
    )


class CalibrationState(NamedTuple):
    """All on the host."""

    targets: tuple[Target, ...]
    has_target_axis: bool
    axis: FittedAxis
    channels: Channels
    encoding: Encoding  # of the analytes, and empty if predictions need none
    novelty: Novelty
    summary: str
    unit: str = ""  # of the spectra, if it was known

    def ignored(self, order: np.ndarray | None) -> np.ndarray:
        """Flags of the excluded channels, in new spectra that need this order."""
        exclude = self.channels.exclude
        if exclude is None:
            return np.zeros(self.axis.size, bool)
        return exclude if order is None else exclude[np.argsort(order)]

    @property
    def treatments(self) -> list[Steps]:
        """Each once, though several targets may use it."""
        members = (member for target in self.targets for member in target.members)
        return list(dict.fromkeys(member.treatment for member in members))
