"""Simulated mixtures with known baselines, and the paper's cookie spectra."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from ._base.arrays.devices import host_capacity
from ._base.messages import require
from ._inputs import checks

__all__ = ["Dataset", "fetch_cookie", "simulate"]

_COOKIE_URL = (
    "https://raw.githubusercontent.com/cran/ppls/"
    "b7de9415acf46a2758c1d8745a58a35a60143af9/data/cookie.rda"
)
_COOKIE_SHA256 = "e25f6bfce79aee2c97456c5d435ef339e8d229c7a4bdbaa4241f847def19c201"
_SHAPES = ("waves", "polynomial", "exponential", "hump")


@dataclass(frozen=True, eq=False)
class Dataset:
    """Spectra with their reference values.

    Attributes:
        spectra: (samples, channels).
        axis: The position of each channel.
        analytes: A value for each sample, by name.
        baselines: The true baselines of simulated spectra. None for measured ones.
    """

    spectra: np.ndarray
    axis: np.ndarray
    analytes: dict[str, np.ndarray]
    baselines: np.ndarray | None = None


def simulate(
    n_spectra: int = 100,
    n_channels: int = 700,
    *,
    shape: Literal["waves", "polynomial", "exponential", "hump"] = "waves",
    peak_width: float = 0.006,
    noise: float = 0.01,
    seed: int = 0,
) -> Dataset:
    """Simulate mixtures of three components, "a", "b" and "c", on baselines that vary by sample.

        spectrum = Σ amount · component + baseline + noise

    Each component has four Gaussian peaks of height about 1. The baselines are of like size.

    Args:
        n_spectra: How many samples.
        n_channels: How many channels each has.
        shape: Of the baselines: "waves", "polynomial", "exponential" or "hump".
        peak_width: The peaks' typical standard deviation, as a fraction of the axis.
        noise: The standard deviation of white noise.
        seed: The same seed gives the same data.

    Examples:
        >>> import spbc_xp as sx
        >>> data = sx.datasets.simulate(20, 500, shape="hump")
        >>> data.spectra.shape, list(data.analytes)
        ((20, 500), ['a', 'b', 'c'])
    """
    m = checks.whole_number("n_spectra", n_spectra, 1)
    n = checks.whole_number("n_channels", n_channels, 3)
    checks.one_of("shape", shape, _SHAPES)
    if 8 * (4 * m + 40) * n > host_capacity():
        raise MemoryError(
            f"n_spectra x n_channels is {m} x {n}, which does not fit in memory: lower them"
        )
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, n)
    centres, heights = rng.uniform(0.06, 0.94, (3, 4, 1)), rng.uniform(0.3, 1.0, (3, 4, 1))
    widths = checks.number("peak_width", peak_width, positive=True) * rng.uniform(
        0.6, 1.4, (3, 4, 1)
    )
    pure = (heights * np.exp(-0.5 * ((t - centres) / widths) ** 2)).sum(axis=1)
    amounts = rng.uniform(0.2, 1.5, (m, 3))
    a, b, c = rng.uniform(0, 1, (3, m, 1))
    baselines = 0.5 + a + (b - 0.5) * t
    if shape == "waves":
        baselines += 0.4 * np.sin(2 * np.pi * ((1 + 0.5 * c) * t + rng.uniform(size=(m, 1))))
    elif shape == "polynomial":
        baselines += (1 + c) * (t - 0.4) ** 2 - 2 * c * (t - 0.5) ** 3
    elif shape == "exponential":
        baselines += (1 + c) * np.exp(-t * (3 + 2 * b))
    else:
        baselines += (0.7 + c) * np.exp(-0.5 * ((t - 0.35 - 0.3 * b) / 0.17) ** 2)
    spectra = amounts @ pure + baselines + rng.normal(0, checks.number("noise", noise), (m, n))
    return Dataset(
        spectra, np.arange(n, dtype=float), dict(zip("abc", amounts.T, strict=True)), baselines
    )


def fetch_cookie(cache: str | os.PathLike[str] | None = None) -> Dataset:
    """72 near-infrared spectra of biscuit dough, as in the paper on SPBCN and SPBCI.

    The analytes are fat, sucrose, flour and water, in percent. The first call downloads 260 kB
    from the R package ppls (GPL-2 or later) and checks its hash. Needs the `datasets` extra.

    Source: Osborne, Fearn, Miller and Douglas, Journal of the Science of Food and Agriculture 35
    (1984) 99.

    Args:
        cache: The folder that keeps the file. The default is `$SPBC_XP_DATA`, or else the user's
            cache folder.

    Examples:
        >>> import spbc_xp as sx
        >>> cookie = sx.datasets.fetch_cookie()
        >>> cookie.spectra.shape, list(cookie.analytes)
        ((72, 700), ['fat', 'sucrose', 'flour', 'water'])
    """
    pooch, rdata = require("pooch", "datasets"), require("rdata", "datasets")
    folder = Path(cache or os.environ.get("SPBC_XP_DATA") or pooch.os_cache("spbc_xp"))
    try:
        file = pooch.retrieve(_COOKIE_URL, f"sha256:{_COOKIE_SHA256}", "cookie.rda", folder)
    except (OSError, ValueError) as error:
        cause = "its hash is wrong" if "SHA256" in str(error) else type(error).__name__
        raise OSError(
            f"could not fetch the cookie data ({cause}). If you are offline, download "
            f"{_COOKIE_URL} elsewhere and put it in {folder}, or use spbc_xp.datasets.simulate()"
        ) from error
    as_columns = {"data.frame": lambda columns, attributes: columns}
    tables = rdata.read_rda(file, constructor_dict=as_columns, default_encoding="ascii")["cookie"]
    names = ("fat", "sucrose", "flour", "water")
    amounts = tables["constituents"]
    analytes = {name: np.asarray(amounts[name.replace("flour", "dry_flour")]) for name in names}
    return Dataset(
        np.column_stack(list(tables["NIR"].values())), np.arange(1100.0, 2500, 2), analytes
    )
