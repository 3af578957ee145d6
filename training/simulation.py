"""Random spectra with known baselines. What `auto` takes for a band is decided here.

The axis runs from 0 to 1.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from .backgrounds import background, filter_edge, steep_start
from .bands import ANY, RAMAN, bands, mid_infrared
from .dice import Dice, blurred


class Example(NamedTuple):
    x: np.ndarray
    baseline: np.ndarray
    included: np.ndarray
    judged: np.ndarray  # the channels at which the baseline matters


def example(seed: int) -> Example:
    dice = Dice(np.random.PCG64(seed))
    length = dice.pick(short=15, usual=75, long=10)
    n = dice.count(*{"short": (20, 200), "usual": (200, 4000), "long": (4000, 16000)}[length])
    t = np.linspace(0, 1, n)
    # Steep starts and filter edges belong to Raman, diffraction and mass spectra, whose bands are
    # mostly narrow. Infrared spectra have neither, and often end in the midst of broad bands.
    start = dice.pick(plain=65, infrared=16, steep=8, edge=11)
    is_raman = start in ("steep", "edge")
    is_narrow = start == "steep" or (is_raman and dice.chance(0.5))
    if start == "infrared":
        signal = mid_infrared(dice, t)
    elif is_narrow:
        signal = bands(dice, t, RAMAN, widest=0.006)
    else:
        kinds = RAMAN | {"overlapping": 2, "clustered": 4} if is_raman else ANY
        signal = bands(dice, t, kinds, widest=0.022)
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
    is_counted = dice.chance(0.75 if is_raman else 0.25 * (start == "plain"))
    x = x + noise(dice, t, x, is_counted)
    x, judged = damaged(dice, x)
    included = measured(dice, n)
    return Example(x, baseline, included, judged & included)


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
    if dice.chance(0.3):  # what an imperfect reference leaves
        ripples = blurred(dice.normal(size=t.size), dice.scale(0.002, 0.02) * t.size)
        errors += min(size * dice.scale(0.1, 3), 0.006) * ripples / ripples.std()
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
        u = (np.arange(n) / n - dice.uniform(0.1, 0.9)) / max(dice.scale(5e-4, 0.006), 0.5 / n)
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
