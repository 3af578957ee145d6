"""Which way the peaks of spectra point, as far as their shape shows it."""

from __future__ import annotations

import math

import numpy as np

from .._base.arrays import to_numpy
from .._base.messages import BaselineWarning, ignoring
from .eilers import eilers
from .lam.grid_scorer import spread_through

#: Peaks are looked for that are narrower than about these shares of the spectrum.
_WIDTHS = np.array([1 / 60, 1 / 25, 1 / 10])
#: Of the residuals. Near-infrared bands give 0.3 to 0.5, and Raman or infrared bands 1 or more.
_SLIGHT_SKEW, _CLEAR_SKEW = 0.25, 0.8
_FEWEST_CHANNELS = 40
SAMPLE = 32  # spectra


def direction_by_shape(
    x: np.ndarray, axis: np.ndarray, hidden: np.ndarray | bool = False
) -> str | None:
    """Peaks skew what a smoother leaves, to their own side. None if that is not clear."""
    x = np.where(hidden, np.nan, x[spread_through(len(x), SAMPLE)])
    x = _cleaned(x[:, np.argsort(axis, kind="stable")])
    if x.size == 0:
        return None
    n, lowest, highest = x.shape[1], x.min(), x.max()
    with ignoring(BaselineWarning):
        # A kernel would take longer to compile than these few spectra take without it.
        fit = eilers(x / np.abs(x).max(), lam=(n * _WIDTHS) ** 4, engine="portable")
        left = to_numpy(fit.corrected)
    # An end that curls skews the whole, and a step near an end skews the middle.
    middle, whole = _skew(left[..., n // 20 : n - n // 20]), _skew(left)
    by_width = np.median(middle, axis=1)
    sign = 1.0 if by_width.mean() > 0 else -1.0
    size, agreeing = np.abs(by_width.mean()), np.mean(sign * middle.mean(axis=0) > 0)
    if (
        size < max(_SLIGHT_SKEW, 4 * math.sqrt(6 / x.size))
        or agreeing < 0.75
        or sign * np.median(whole[-1]) <= 0
        or sign * by_width[-1] < 0.3 * size
    ):
        return None
    if size < _CLEAR_SKEW:
        # Broad bands need more: near-infrared absorbance grows with the wavelength.
        is_wavenumber, fifth = axis.max() > 3000, n // 5
        rise = np.median(x[:, -fifth:] - x[:, :fifth]) * (-1 if is_wavenumber else 1)
        could_be_ratio = lowest >= 0 and highest <= 110
        is_steady = (sign * by_width).min() >= 0.3 * size
        if not (is_steady and sign * rise > 0 and (sign > 0 or could_be_ratio)):
            return None
    return "up" if sign > 0 else "down"


def _cleaned(x: np.ndarray) -> np.ndarray:
    """Those that vary, with missing values bridged, and without spikes or dead pixels."""
    from scipy.ndimage import median_filter

    places, rows = np.arange(x.shape[1]), []
    for row in x:
        is_known = np.isfinite(row)
        if is_known.sum() >= _FEWEST_CHANNELS:
            rows.append(median_filter(np.interp(places, places[is_known], row[is_known]), 5))
    return np.array([row for row in rows if np.ptp(row) > 0])


def _skew(left: np.ndarray) -> np.ndarray:
    """0 where there is only rounding."""
    second, third = (np.mean(left**k, axis=-1) for k in (2, 3))
    return np.asarray(np.where(second > 1e-20, third, 0) / np.maximum(second, 1e-20) ** 1.5)
