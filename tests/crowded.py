"""Simulated spectra whose bands crowd, overlap or are broad, on known baselines."""

import numpy as np

import spbc_xp as sx

KINDS = "crowded", "clustered", "broad", "overlapping"
SHAPES = "waves", "polynomial", "exponential", "hump"


def bands(kind, rng):
    """The centres, widths and heights of one component, on an axis from 0 to 1."""
    if kind == "crowded":
        count = rng.integers(8, 20)
        return (
            rng.uniform(0.05, 0.95, count),
            rng.uniform(0.002, 0.009, count),
            rng.uniform(0.1, 1, count),
        )
    if kind == "clustered":
        centres = (rng.uniform(0.12, 0.88, (2, 1)) + rng.uniform(-0.04, 0.04, (2, 5))).ravel()
        return centres, rng.uniform(0.003, 0.012, 10), rng.uniform(0.1, 0.7, 10)
    if kind == "overlapping":  # as in the near infrared, where no channel is free of bands
        return rng.uniform(0, 1, 5), rng.uniform(0.012, 0.05, 5), rng.uniform(0.05, 0.4, 5)
    widths = np.r_[rng.uniform(0.015, 0.04), rng.uniform(0.002, 0.008, 4)]
    return rng.uniform(0.1, 0.9, 5), widths, rng.uniform(0.3, 1, 5)


def simulate(kind, m, n, *, shape, noise, seed):
    """Spectra and baselines."""
    rng, t = np.random.default_rng([seed, 13]), np.linspace(0, 1, n)
    lorentzian, pure = rng.uniform(0, 0.5), []
    for _ in range(3):
        centres, widths, heights = bands(kind, rng)
        u = ((t - centres[:, None]) / widths[:, None]) ** 2
        pure.append(heights @ ((1 - lorentzian) * np.exp(-u / 2) + lorentzian / (1 + u)))
    baselines = sx.datasets.simulate(m, n, shape=shape, seed=seed).baselines
    baselines *= 10 ** rng.uniform(-0.5, 0.5)
    errors = rng.normal(size=(m, n))
    signal = rng.uniform(0.2, 1.5, (m, 3)) @ np.array(pure)
    return signal + baselines + noise / errors.std() * errors, baselines
