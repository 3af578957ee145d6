"""Real bands on real backgrounds, and errors beside those of arPLS at each spectrum's best lam."""

import numpy as np
from scipy.interpolate import CubicSpline

import spbc_xp as sx

KINDS = "gas", "mineral"


def mixed(file, kind, count, seed=0):
    """Spectra and their baselines, from bands_and_backgrounds.npz."""
    rng, stored = np.random.default_rng(seed), np.load(file)
    bands, backgrounds = stored[kind].astype(float), stored["backgrounds"]
    t, spectra, baselines = np.linspace(0, 1, bands.shape[1]), [], []
    for _ in range(count):
        signal = bands[rng.choice(len(bands), rng.integers(1, 4), replace=False)].sum(axis=0)
        whole = CubicSpline(np.linspace(0, 1, backgrounds.shape[1]), rng.choice(backgrounds))
        share = rng.uniform(1 / 3, 1)
        part = whole(rng.uniform(0, 1 - share) + share * t)[:: rng.choice([-1, 1])]
        baselines.append(part * 10 ** rng.uniform(-1, 1))
        noise = rng.normal(0, 5e-4 * 60 ** rng.random(), t.size)
        spectra.append(signal / signal.max() + baselines[-1] + noise)
    return np.array(spectra), np.array(baselines)


def rms(baselines, truth):
    return np.sqrt(np.mean((baselines - truth) ** 2, axis=-1))


def least_error_of_arpls(X, truth):
    return rms(sx.arpls(X, lam=10 ** np.arange(0, 13.1, 0.5)).baseline, truth).min(axis=0)


def geometric_mean(values):
    return float(np.exp(np.log(values).mean()))
