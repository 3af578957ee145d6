"""Whether spectra lie in rows or in columns, judged by the values themselves."""

from __future__ import annotations

import numpy as np


def roughness(values: np.ndarray, axis: int) -> float:
    return float(np.median(np.abs(np.diff(np.nan_to_num(values), 2, axis=axis))))


def smoother_way(values: np.ndarray) -> str | None:
    """Neighbouring channels are more alike than neighbouring samples."""
    if min(values.shape) < 4:
        return "columns" if values.shape[0] > 10 * values.shape[1] else None
    down, across = roughness(values, 0), roughness(values, 1)
    return "rows" if down > 3 * across else "columns" if across > 3 * down else None


def banded_way(values: np.ndarray) -> str | None:
    """The mean spectrum has bands. The mean of each sample only scatters, or drifts with time."""
    if min(values.shape) < 3:
        return None
    finite = np.where(np.isfinite(values), values, 0)
    across, down = (_band_height(finite.mean(axis=axis)) for axis in (0, 1))
    if max(across, down) < max(10, 3 * min(across, down)):
        return None
    return "rows" if across > down else "columns"


def _band_height(profile: np.ndarray) -> float:
    """How far it goes up and comes down again, in units of its noise."""
    heights = [
        (np.minimum(np.maximum.accumulate(p), np.maximum.accumulate(p[::-1])[::-1]) - p).max()
        for p in (profile, -profile)
    ]
    noise = max(roughness(profile, 0), 1e-3 * float(np.ptp(profile)))
    return float(max(heights)) / noise if noise else 0.0
