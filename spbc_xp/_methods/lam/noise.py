"""Noise that is correlated between channels, as after smoothing or interpolation.

Second differences of noise grow with their lag until it passes the reach of the correlation, and
then level off. Those of peaks go on growing, so only the calm stretches are looked at.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_REACHES = 2, 3, 4, 6, 8, 12, 16, 24, 32
#: With fewer channels than this many times the reach, crowded peaks can pass for noise.
_CHANNELS_PER_LAG = 60
#: A stretch is calm if its differences have at most this many times the power of the calmest tenth.
_CALM = 2.5
#: Of the power, from half the reach to the reach: what counts as level, and the most for noise.
_LEVEL, _MOST_GROWTH = 1.1, 4.0
#: What correlates more than this with the next spectrum is signal.
_RECURRING = 0.4


class CorrelatedNoise(NamedTuple):
    """Spectra are (m, n) and in order, with NaN for what takes no part."""

    calm: np.ndarray  # (n,) flags
    covariance: np.ndarray  # at each lag below the reach, for a `power` of 1

    def power(self, x: np.ndarray) -> np.ndarray:
        """How much of it each spectrum has."""
        return _mean(_differences(x, self.covariance.size)[:, self.calm] ** 2, axis=1)

    def probe(self) -> np.ndarray:
        """(n,) values with this covariance: waves of just the right size, in random phases."""
        n, lags = self.calm.size, np.arange(self.covariance.size)
        even = np.zeros(n)
        even[lags] = even[-lags] = self.covariance
        sizes = np.sqrt(n * np.maximum(np.fft.rfft(even).real, 0))
        return np.fft.irfft(
            sizes * np.exp(2j * np.pi * np.random.default_rng(0).random(sizes.size)), n
        )


def correlated_noise(x: np.ndarray) -> CorrelatedNoise | None:
    """None if the noise is independent, or cannot be told from the signal."""
    from scipy.ndimage import uniform_filter1d

    (m, n), best = x.shape, None
    reaches = [reach for reach in _REACHES if reach * _CHANNELS_PER_LAG <= n]
    powers = np.empty((0, n))
    for reach in reaches:  # independent noise ends this at the first, so no lag is taken early
        lags = range(1, reach + 1)
        further = [_mean(_differences(x, lag) ** 2, axis=0) for lag in lags[len(powers) :]]
        powers = np.vstack([powers, *further])
        usable = np.isfinite(level := powers[reach // 2 - 1 :].mean(axis=0)) & (level > 0)
        if usable.sum() < reach * _CHANNELS_PER_LAG / 2:
            break
        nearby = uniform_filter1d(level[usable], max(3 * reach, 12, 24 // m))
        calm = usable.copy()
        calm[usable] = nearby <= _CALM * max(np.quantile(nearby, 0.1), 0)
        by_lag = _mean(powers[:, calm], axis=1)
        growth = by_lag[-1] / np.interp(reach / 2, lags, by_lag)
        if reach == _REACHES[0] and not growth > 1.2 + 1.5 / np.sqrt(m * calm.sum()):
            return None
        if best is None or max(growth, _LEVEL) <= max(best[0], _LEVEL):
            best = growth, calm, by_lag
    if best is None or best[0] > _MOST_GROWTH:
        return None
    growth, calm, by_lag = best
    bends = _differences(x, by_lag.size)[:, calm]
    if m > 1 and _mean(bends[1:] * bends[:-1]) > _RECURRING * _mean(bends**2):
        return None
    return CorrelatedNoise(calm, _covariance(by_lag / by_lag[-1], min(1, 1.5 / growth)))


def _covariance(by_lag: np.ndarray, variance: float) -> np.ndarray:
    """The power at lag k is c(0) − 4 c(k)/3 + c(2k)/3, where c is 0 from the reach on."""
    c = np.r_[variance, np.zeros(2 * by_lag.size)]
    for lag in range(by_lag.size - 1, 0, -1):
        c[lag] = max(0, (3 * (variance - by_lag[lag - 1]) + c[2 * lag]) / 4)
    return np.asarray(c[: by_lag.size])


def _differences(x: np.ndarray, lag: int) -> np.ndarray:
    """Second ones, in a unit that leaves independent noise its size."""
    inner = (x[:, : -2 * lag] - 2 * x[:, lag:-lag] + x[:, 2 * lag :]) / np.sqrt(6)
    return np.pad(inner, ((0, 0), (lag, lag)), mode="reflect")


def _mean(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """Of the finite ones. NumPy's `nanmean` would warn where there is none."""
    return np.asarray(np.nansum(values, axis) / np.isfinite(values).sum(axis))
