"""The noise of spectra, (m, n), whose channels are in order. NaN marks what takes no part."""

from __future__ import annotations

import math

import numpy as np

from ..._base.arrays import namespace
from ..._base.protocols import Array
from ..._mathematics.linalg import magnitude

#: An estimate looks at no more than this many channels, evenly spread.
_POINTS = 200
#: Very smooth spectra count as having this much noise, relative to their spread.
_LEAST = 5e-4
#: The median size of a second difference of normal noise, in standard deviations.
_MEDIAN_BEND = 0.6745 * math.sqrt(6)
_STRETCH = 24  # channels
#: A spectrum of fewer stretches than this may have peaks in all.
_FEWEST = 6
#: Above this correlation, the differences of two spectra are alike.
_RECURRING = 0.4
#: A stretch whose differences are this many times those of the calmest holds a peak.
_CALM = 4


def stride(n: int) -> int:
    return -(-n // _POINTS)


def level(x: Array) -> Array:
    """(m,) standard deviations. Only a constant spectrum has 0."""
    xp, seen = namespace(x), x[:, :: stride(x.shape[1])]
    is_seen = xp.isfinite(seen)
    count = xp.astype(xp.count_nonzero(is_seen, axis=-1, keepdims=True), x.dtype)
    highest = xp.max(xp.where(is_seen, seen, -math.inf), axis=-1, keepdims=True)
    below = xp.where(is_seen, seen - highest, 0.0)
    unit = magnitude(below, axis=-1)
    centred = xp.where(is_seen, (below - xp.sum(below / count, axis=-1, keepdims=True)) / unit, 0.0)
    spread = unit * xp.sqrt(xp.sum(centred * centred, axis=-1, keepdims=True) / count)
    return xp.maximum(_from_bends(x), _LEAST * spread[:, 0])


def _from_bends(x: Array) -> Array:
    """Peaks have little say, unless they crowd the spectrum."""
    xp, n = namespace(x), x.shape[1]
    if n < 3:
        return xp.zeros_like(x[:, 0])
    left, middle, right = (x[:, i : n - 2 + i : stride(n)] for i in range(3))
    return median(xp.abs(left - 2 * middle + right)) / _MEDIAN_BEND


def median(values: Array) -> Array:
    """Of the finite values in each row, or 0 if there is none."""
    xp = namespace(values)
    finite = xp.isfinite(values)
    ordered = xp.sort(xp.where(finite, values, math.inf), axis=-1, stable=False)
    middle = xp.take_along_axis(ordered, (xp.count_nonzero(finite, axis=-1) // 2)[:, None], axis=-1)
    return xp.where(xp.isfinite(middle), middle, 0.0)[:, 0]


def is_correlated(x: np.ndarray) -> bool:
    """Whether neighbouring channels of a batch clearly share their noise.

    Differences of independent noise are as large two channels apart as one. Peaks make them grow
    too, so the calmer stretches decide; and peaks, unlike noise, recur in the next spectrum.
    """
    if x.shape[1] < (_FEWEST + 1) * _STRETCH:
        return False
    with np.errstate(all="ignore"):
        x = x / np.asarray(magnitude(np.where(np.isfinite(x), x, 0.0)), float)
        near, far = _fourth_differences(x, 1), _fourth_differences(x, 2)
        length = far.shape[1] // _STRETCH * _STRETCH
        near, far = (
            d.reshape(len(x), -1, _STRETCH) for d in (near[:, 2 : 2 + length], far[:, :length])
        )
        sizes = np.linalg.norm(near, axis=-1)
        far_sizes = np.linalg.norm(far, axis=-1)
        growth = far_sizes / sizes
        calmest = np.where(far_sizes > 0, far_sizes, np.inf).min(axis=1, keepdims=True)
        growth[far_sizes > _CALM * calmest] = np.nan
        shapes = near / sizes[..., None]
        likeness = (shapes * np.roll(shapes, 1, axis=0)).sum(axis=-1)
    growth = growth[np.isfinite(growth) & ~((likeness > _RECURRING) & (len(x) > 1))]
    return growth.size >= _FEWEST and bool(np.quantile(growth, 0.25) > 1 + 0.7 / growth.size**0.5)


def _fourth_differences(x: np.ndarray, lag: int) -> np.ndarray:
    for _ in range(4):
        x = x[:, lag:] - x[:, :-lag]
    return x
