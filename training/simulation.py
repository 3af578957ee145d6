"""Random spectra with known baselines. What `auto` takes for a band is decided here.

The axis runs from 0 to 1, widths are standard deviations on it, and the tallest band has height 1.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit

_RAMAN_BANDS = {"sparse": 4, "crowded": 5, "clustered": 2, "overlapping": 0.2, "broad": 0.25}
_ANY_BANDS = {"sparse": 6, "crowded": 3, "clustered": 3, "overlapping": 2.5, "broad": 1}
_ANY_BANDS |= {"cut": 3.5, "comb": 0.7}


class Example(NamedTuple):
    x: np.ndarray
    baseline: np.ndarray
    included: np.ndarray
    judged: np.ndarray  # the channels at which the baseline matters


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


def example(seed: int) -> Example:
    dice = Dice(np.random.PCG64(seed))
    length = dice.pick(short=15, usual=75, long=10)
    n = dice.count(*{"short": (20, 200), "usual": (200, 4000), "long": (4000, 16000)}[length])
    t = np.linspace(0, 1, n)
    # Steep starts and filter edges belong to Raman, diffraction and mass spectra, whose bands are
    # mostly narrow. Infrared spectra have neither, and often end in the midst of broad bands.
    start = dice.pick(plain=81, steep=8, edge=11)
    is_narrow = start == "steep" or (start == "edge" and dice.chance(0.5))
    kinds = _ANY_BANDS if start == "plain" else _RAMAN_BANDS
    if start == "edge" and not is_narrow:
        kinds = kinds | {"overlapping": 2, "clustered": 4}
    signal = bands(dice, t, kinds, widest=0.006 if is_narrow else 0.022)
    baseline = background(dice, t)
    if start == "steep" or (is_narrow and dice.chance(0.6)):
        baseline = baseline * dice.scale(0.05, 1) + steep_start(dice, t)
    if start == "edge":
        passed = filter_edge(dice, t)
        light = baseline - baseline.min() + dice.scale(0.05, 2) * max(np.ptp(baseline), 0.2)
        signal, baseline = signal * passed, light * passed
        if dice.chance(0.25):  # what is left of the laser line
            u = (t - dice.normal(0, 0.008)) / max(dice.scale(0.001, 0.005), 0.5 / n)
            signal += dice.scale(0.05, 3) * np.exp(-np.minimum(u * u, 100) / 2) * (1 - passed)
    x = signal + baseline
    x = x + noise(dice, t, x, is_counted=dice.chance(0.25 if start == "plain" else 0.75))
    x, judged = damaged(dice, x)
    included = measured(dice, n)
    return Example(x, baseline, included, judged & included)


def peaks(
    dice: Dice, t: np.ndarray, centres: np.ndarray, widths: np.ndarray, heights: np.ndarray
) -> np.ndarray:
    widths = np.maximum(widths, 0.5 / t.size)
    u = (t.astype("f4") - centres.astype("f4")[:, None]) / widths.astype("f4")[:, None]
    if dice.chance(0.3):  # lopsided, each in its own way or all alike
        lean = np.exp(dice.normal(dice.normal(0, 0.25), 0.15, (len(u), 1))).astype("f4")
        u *= np.where(u > 0, lean, 1 / lean)
    if dice.chance(0.08):  # tailing, as in a chromatogram
        u = np.where(u > 0, u / np.sqrt(1 + np.abs(u) * dice.scale(0.2, 2)), u)
    u *= u
    lorentzian = {"none": 0, "some": dice.random() ** 2, "all": 1}[dice.pick(none=4, some=5, all=1)]
    shapes = (1 - lorentzian) * np.exp(-np.minimum(u, 100) / 2) + lorentzian / (1 + u / 1.386)
    return (heights.astype("f4") @ shapes).astype(float)


def bands(dice: Dice, t: np.ndarray, kinds: dict[str, float], widest: float) -> np.ndarray:
    if dice.chance(0.08):
        return np.zeros_like(t)
    chosen = [dice.pick(**kinds) for _ in range(1 + dice.chance(0.4))]
    chosen += ["broad"] * dice.chance(kinds["broad"] / 4)
    total = np.zeros_like(t)
    for i, kind in enumerate(chosen):
        centres, widths, heights = _layout(dice, kind, t.size, widest)
        part = dice.either_way(peaks(dice, t, centres, widths, heights))
        total += part / max(part.max(), 0.05 * heights.max()) * (dice.scale(0.02, 2) if i else 1)
    total /= max(total.max(), 0.05)
    return np.minimum(total, dice.uniform(0.4, 1)) if dice.chance(0.03) else total  # saturated


def _layout(
    dice: Dice, kind: str, n: int, widest: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Centres, widths and heights."""
    low, high = (-0.01, 1.01) if dice.chance(0.5) else (dice.uniform(0, 0.1), dice.uniform(0.9, 1))
    if dice.chance(0.4):  # a fingerprint region
        high = low + (high - low) * dice.uniform(0.25, 1)
    finest = max(2e-4, 0.6 / n)
    spread, variety = dice.uniform(0.1, 0.6), dice.uniform(0.2, 1.4)
    if kind == "sparse":
        width = dice.scale(max(finest, 7e-4), max(widest, finest))
        centres = dice.uniform(low, high, dice.count(1, 14))
    elif kind == "crowded":
        width = dice.scale(finest, max(0.45 * widest, finest))
        count = np.clip((high - low) / width * dice.scale(0.04, 0.4), 3, min(120, n / 6))
        centres = dice.uniform(low, high, int(count))
    elif kind == "clustered":
        width = dice.scale(max(finest, 1e-3), max(0.65 * widest, finest))
        middles = dice.uniform(low, high, (dice.count(1, 5), 1))
        reach = min(width * dice.scale(2, 12), 0.1)
        centres = (middles + dice.uniform(-reach, reach, (len(middles), dice.count(3, 9)))).ravel()
    elif kind == "overlapping":
        width, variety = max(dice.scale(0.006, 0.035), 2 * finest), dice.uniform(0.3, 0.9)
        count = max((high - low) / width * dice.scale(0.2, 0.9), 3)
        centres = dice.uniform(low, high, int(count))
    elif kind == "cut":  # strong bands up to the end of the range, and beyond it
        width, reach = max(dice.scale(0.004, 0.03), 2 * finest), dice.scale(0.05, 0.45)
        count = max(reach / width * dice.scale(0.15, 1.8), 1)
        centres = np.r_[dice.normal(0, 1) * width, dice.uniform(0, reach, int(count))]
        spread, variety = dice.uniform(0.3, 0.7), dice.uniform(0.3, 1.2)
    elif kind == "broad":
        width, spread = dice.scale(0.018, 0.055), 0.2
        if dice.chance(0.5):  # the OH stretch: steep on one side, and trailing off on the other
            steps = np.arange(4) + dice.normal(0, 0.1, 4)
            widths = 1.2 * width * dice.uniform(1.3, 2) ** (steps - 3)
            top = dice.uniform(0.04, 0.2) if dice.chance(0.6) else dice.uniform(0.1, 0.8)
            heights = dice.uniform(0.55, 1.2) ** steps * np.r_[dice.uniform(0.3, 1), 1, 1, 0.8]
            return top + 1.2 * (np.cumsum(widths) - widths[0]), widths, heights
        middles = dice.uniform(0.06, 0.94, (dice.count(1, 2), 1))
        centres = (middles + dice.normal(0, 0.7 * width, (len(middles), dice.count(1, 3)))).ravel()
    else:  # the rotational lines of a gas, in two branches
        reach, u = dice.scale(0.02, 0.2), np.linspace(-2.5, 2.5, dice.count(20, 100))
        widths = np.full(u.size, reach * 2 / u.size * dice.scale(0.05, 0.6))
        heights = np.abs(u) * np.exp(-u * u) * dice.lognormal(0, variety / 2, u.size)
        return dice.random() + reach * u / 2.5, widths, heights
    widths = np.minimum(width * dice.lognormal(0, spread, centres.size), 0.065)
    return centres, widths, dice.lognormal(0, variety, centres.size)


def background(dice: Dice, t: np.ndarray) -> np.ndarray:
    """`auto` is blind to a straight line, so none is needed."""
    if dice.chance(0.12):
        return np.zeros_like(t)
    total = np.zeros_like(t)
    for i in range(dice.count(1, 3)):
        part = dice.either_way(_curve(dice, t))
        total += part / np.ptp(part) * (dice.scale(0.05, 1.5) if i else 1)
    if dice.chance(0.04):  # faint fringes
        total += dice.scale(1e-3, 2e-2) * np.sin(
            2 * np.pi * (dice.scale(3, 12) * t + dice.random())
        )
    return total * (dice.scale(0.1, 10) if dice.chance(0.7) else dice.scale(0.005, 100))


def _curve(dice: Dice, t: np.ndarray) -> np.ndarray:
    kind = dice.pick(polynomial=3, spline=5, wave=2.5, hump=3.5, decay=1.5, step=0.6)
    sign = 1 if dice.chance(0.5) else -1
    if kind == "polynomial":
        count = dice.count(3, 7)
        terms = dice.normal(size=count) * dice.uniform(0.4, 1) ** np.arange(count)
        return np.polynomial.legendre.legval(2 * t - 1, terms)
    if kind == "spline":
        count = dice.integers(4, 12)
        knots = np.cumsum(dice.uniform(0.6, 1.4, count))
        values = dice.normal(size=count)
        values = np.cumsum(values) if dice.chance(0.6) else values
        ends = "natural" if dice.chance(0.6) else "not-a-knot"
        return CubicSpline((knots - knots[0]) / np.ptp(knots), values, bc_type=ends)(t)
    if kind == "wave":
        return np.sin(2 * np.pi * (dice.scale(0.3, 3) * t + dice.random()))
    if kind == "hump":
        width = dice.scale(0.09, 0.45)
        u = (t - dice.uniform(-0.1, 1.1)) / width
        u = u * (1 + dice.uniform(-0.3, 0.3) * np.tanh(u))
        hump = np.exp(-u * u / 2) if dice.chance(0.8) else 1 / (1 + u * u / 1.386)
        return hump * (1 if dice.chance(0.85) else -1)
    if kind == "decay":
        return np.exp(-t * dice.scale(1, 8)) * (1 if dice.chance(0.8) else -1)
    return sign * expit((t - dice.uniform(0.1, 0.9)) / dice.scale(0.025, 0.15))


def steep_start(dice: Dice, t: np.ndarray) -> np.ndarray:
    """That of a diffraction pattern, or the wing of a laser line."""
    if dice.chance(0.3):
        curve = np.exp(-t * dice.scale(8, 60))
    else:
        curve = (t + dice.scale(0.008, 0.2)) ** -dice.uniform(0.7, 4)
    return curve / curve[0] * dice.scale(0.1, 30)


def filter_edge(dice: Dice, t: np.ndarray) -> np.ndarray:
    """The share of the light that passes. It cuts off the start. Either end will do, since the
    network is its own mirror image.
    """
    width = max(dice.scale(7e-4, 0.009), 0.5 / t.size)
    passed = expit((t - dice.scale(0.008, 0.11)) / width)
    if dice.chance(0.4):  # a soft foot
        foot = dice.uniform(0.05, 0.4)
        passed = (1 - foot) * passed + foot * gaussian_filter1d(passed, 4 * width * t.size)
    return passed


def noise(dice: Dice, t: np.ndarray, clean: np.ndarray, is_counted: bool) -> np.ndarray:
    if not is_counted and dice.chance(0.14) and np.ptp(clean) > 0:
        return np.zeros_like(t)
    errors = dice.standard_t(4, t.size) if dice.chance(0.07) else dice.normal(size=t.size)
    if dice.chance(0.3):  # after smoothing, interpolation or zero filling
        errors = gaussian_filter1d(errors, dice.scale(0.5, np.clip(t.size / 300, 0.6, 5)))
    errors /= errors.std()
    if is_counted and np.ptp(clean) > 0:
        light = (clean - clean.min()) / np.ptp(clean) + dice.scale(0.003, 1)
        errors *= np.sqrt(light / light.mean())
    if dice.chance(0.15):  # a detector that fades toward an end
        errors *= dice.either_way(1 + dice.scale(1, 20) * np.exp(-t * dice.scale(4, 60)))
    size = dice.scale(5e-4, 0.05) if dice.chance(0.7) else dice.scale(2e-5, 0.4)
    errors *= size
    if dice.chance(0.07):  # few digits
        digit = size * dice.scale(0.5, 4)
        offset = digit * dice.random()
        errors = np.round((clean + errors + offset) / digit) * digit - offset - clean
    return errors


def damaged(dice: Dice, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With faults that must not move the baseline, and flags that are False on padding."""
    n, size, judged = x.size, np.ptp(x), np.ones(x.size, bool)
    dark = x.min() - size * (dice.scale(0.02, 2) if dice.chance(0.7) else dice.scale(2, 1000))
    if dice.chance(0.05):  # a band of the reference, such as carbon dioxide
        u = (np.arange(n) / n - dice.random()) / max(dice.scale(5e-4, 0.006), 0.5 / n)
        x -= min(size, 1) * dice.scale(0.01, 0.3) * np.exp(-np.minimum(u * u, 100) / 2)
    if dice.chance(0.1):  # cosmic rays
        for first in dice.integers(0, n, dice.count(1, 4)):
            x[first : first + dice.count(1, 2)] += size * dice.scale(0.1, 100)
    if dice.chance(0.04):  # dead pixels
        x[dice.integers(0, n, dice.count(1, 3))] = dark
    for end in (slice(None), slice(None, None, -1)):
        if dice.chance(0.03):
            wrong = dark if dice.chance(0.8) else x.max() + x.min() - dark
            x[end][:2] += (wrong - x[end][:2]) * [1, dice.random() * dice.chance(0.6)]
        elif dice.chance(0.03):
            padded = dice.count(2, max(2, n // 5))
            x[end][:padded], judged[end][: padded - 1] = dark, False
    return x, judged


def measured(dice: Dice, n: int) -> np.ndarray:
    included = np.ones(n, bool)
    if dice.chance(0.12):
        for _ in range(dice.count(1, 3)):
            first = dice.integers(0, n)
            included[first : first + int(n * dice.scale(0.01, 0.25 if n < 100 else 0.45))] = False
    if dice.chance(0.03):
        included &= dice.random(n) > dice.scale(0.01, 0.6)
    included[[0, 1, -2, -1]] = True
    return included if included.mean() > 0.3 else np.ones(n, bool)
