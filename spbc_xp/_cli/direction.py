"""Noticing that the peaks point the other way than the fit assumes."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.arrays import to_numpy
from .._base.messages import diverted, warn
from .._methods.arguments import Breaks
from .._methods.eilers import eilers
from .._methods.linalg import magnitude
from .._methods.trial import spread_through

_UP = re.compile(r"absorbance|kubelka|log\s*(10)?\s*\(?\s*1\s*/\s*[rt]|optical density", re.I)
_DOWN = re.compile(
    r"transmittance|reflectance|reflectivity|% ?[rt]\b|\b[rt] ?[(\[]?%"
    r"|^(% ?)?(transmission|reflection)\W*$",
    re.I | re.M,
)
#: Peaks are looked for that are narrower than about these shares of the spectrum.
_WIDTHS = np.array([1 / 60, 1 / 25, 1 / 10])
#: Of the residuals. Near-infrared bands give 0.3 to 0.5, and Raman bands 1 or more.
_CLEAR_SKEW = 0.25
_FEWEST_CHANNELS = 40
SAMPLE = 32  # spectra


def warn_if_reversed(
    x: np.ndarray, axis: np.ndarray, options: Mapping[str, Any], wording: str
) -> None:
    """The shape of a few spectra counts, if the file names no units. `options` are the fit's."""
    peaks, named = options.get("peaks", "up"), _UP.search(wording) or _DOWN.search(wording)
    if named is None:
        some = np.where(options.get("exclude", False), np.nan, x[spread_through(len(x), SAMPLE)])
        likely, reason = _by_shape(some, axis, options.get("breaks")), "by their shape"
    else:
        likely, reason = "up" if named.re is _UP else "down", f"the file says {named[0]!r}, so"
    if likely not in (None, peaks):
        warn(
            f"{reason} these spectra seem to have peaks that point {likely}, but they are fitted "
            f"as pointing {peaks}: if so, pass --peaks {likely}"
        )


def _by_shape(x: np.ndarray, axis: np.ndarray, breaks: Breaks | None) -> str | None:
    """Peaks skew what a smoother leaves, to their own side and at every width."""
    n, order = x.shape[1], np.argsort(axis, kind="stable")
    x = x[np.isfinite(x).sum(axis=1) >= _FEWEST_CHANNELS].astype(float)
    if len(x) == 0:
        return None
    x = x / to_numpy(magnitude(np.where(np.isfinite(x), x, 0), axis=1))
    with diverted(lambda message: None), np.errstate(all="ignore"):
        try:
            options = {"positions": np.argsort(order), "breaks": breaks, "nan_policy": "omit"}
            left = to_numpy(eilers(x, lam=(n * _WIDTHS) ** 4, **options).corrected)  # type: ignore[arg-type]
        except ValueError:  # the fit itself will say what is wrong with the breaks
            return None
        left = left[..., order[n // 20 : n - n // 20]]
        count = np.isfinite(left).sum(axis=-1)
        second, third = (
            np.where(np.isfinite(left), left**k, 0).sum(axis=-1) / count for k in (2, 3)
        )
        is_usable = (second > 1e-20).all(axis=0)
        if not is_usable.any():
            return None
        skew = np.median((third / second**1.5)[:, is_usable], axis=1)
    by_chance = 3 * math.sqrt(6 / count[0, is_usable].sum())
    if abs(skew.mean()) < max(_CLEAR_SKEW, by_chance) or (skew / skew.mean()).min() < 0.3:
        return None
    return "up" if skew.mean() > 0 else "down"
