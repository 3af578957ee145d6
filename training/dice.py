"""What the parts of the simulation share."""

from __future__ import annotations

import numpy as np
from scipy.fft import dct, idct


class Dice(np.random.Generator):
    def chance(self, p: float) -> bool:
        return self.random() < p

    def scale(self, low: float, high: float) -> float:
        """Even on a logarithmic axis."""
        return low * (high / low) ** self.random()

    def count(self, low: int, high: int) -> int:
        return int(self.scale(low, high + 1))

    def pick(self, **odds: float) -> str:
        totals = np.cumsum(list(odds.values()))
        return list(odds)[np.searchsorted(totals, totals[-1] * self.random())]

    def either_way(self, values: np.ndarray) -> np.ndarray:
        return values[::-1] if self.chance(0.5) else values


def blurred(values: np.ndarray, width: float) -> np.ndarray:
    """By a Gaussian of this many channels, with the ends mirrored."""
    damping = np.exp(-0.5 * (np.pi * width * np.arange(values.size) / values.size) ** 2)
    return idct(dct(values) * damping)
