"""The real data sets and simulated ones like them, so that the mathematics is checked anywhere."""

import functools
from types import SimpleNamespace

import numpy as np

from tests import crowded, shared_data

#: Like the cookie data, with fewer spectra than channels, and like Tecator, with more.
WIDE, TALL = "wide", "tall"
SIMULATED = [WIDE, TALL, "raman"]
REAL = [
    "cookie.csv",
    "tecator.csv",
    "corn_m5.csv",
    "milk_nir_leuven.csv.gz",
    "raman_fishoil.csv.gz",
    "raman_map_chondro.csv.gz",
]


def near_infrared(m, n, width, noise, seed):
    """Broad bands under scatter. They are as ill-conditioned as real ones, and as far from 0."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, n)
    bands = np.exp(-(((t - rng.uniform(0, 1, (4, 6, 1))) / width) ** 2) / 2)
    pure = (rng.uniform(0.2, 1, (4, 6, 1)) * bands).sum(axis=1)
    percent = 100 * rng.dirichlet([14, 18, 48, 20], m)
    gain, offset, slope = rng.normal([1, 0.4, 0.6], 0.08, (m, 3)).T[..., None]
    X = np.log1p(gain * (percent / 100) @ pure) + offset + slope * t**2
    X = (X + rng.normal(0, noise, (m, n))).round(5)
    X[-2:], percent[-2:] = X[:2], percent[:2]  # Tecator too repeats some samples
    return SimpleNamespace(X=X, water=percent[:, 0], fat=percent[:, 1], protein=percent[:, 3])


def raman():
    X = crowded.simulate("crowded", 24, 500, shape="hump", noise=0.01, seed=0)[0]
    return SimpleNamespace(X=(2000 * X).round())


_MAKERS = {
    WIDE: lambda: near_infrared(60, 240, 0.04, 2e-4, seed=0),
    TALL: lambda: near_infrared(120, 64, 0.12, 1e-5, seed=1),
    "raman": raman,
}


@functools.cache
def load(name):
    if name not in _MAKERS:
        return shared_data.load(name)
    data = _MAKERS[name]()
    data.X.flags.writeable = False
    return data
