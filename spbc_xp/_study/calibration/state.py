"""What a calibration consists of, and which spectra it accepts."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._inputs.analytes import Encoding
from ..._inputs.fitted_axis import FittedAxis
from ..._methods.stage import Channels
from ..._steps.step import Steps
from .blend import Target
from .novelty import Novelty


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
