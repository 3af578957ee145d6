"""Simulated bands. Widths are standard deviations, and the tallest band has height 1."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit

from .dice import Dice, blurred

#: The odds of each kind.
RAMAN = {"sparse": 4, "crowded": 5, "clustered": 2, "forest": 1, "overlapping": 0.2, "broad": 0.25}
ANY = {"sparse": 6, "crowded": 3, "clustered": 3, "forest": 1, "overlapping": 2.5, "broad": 1}
ANY |= {"cut": 2, "comb": 0.7}


def bands(dice: Dice, t: np.ndarray, kinds: dict[str, float], widest: float) -> np.ndarray:
    if dice.chance(0.09):
        return np.zeros_like(t)
    chosen = [dice.pick(**kinds) for _ in range(1 + dice.chance(0.4))]
    chosen += ["broad"] * dice.chance(kinds["broad"] / 4)
    first, *others = (dice.either_way(_of_kind(dice, t, kind, widest)) for kind in chosen)
    return _finished(dice, first + sum(dice.scale(0.02, 2) * part for part in others))


def mid_infrared(dice: Dice, t: np.ndarray) -> np.ndarray:
    """A fingerprint region that the start cuts off, a quiet stretch, and those of CH and OH."""
    total = _of_kind(dice, t, "cut", 0)
    for _ in range(dice.integers(0, 3)):
        squeezed = _of_kind(dice, t / dice.uniform(0.25, 0.5), dice.pick(sparse=1, crowded=1), 0.04)
        total += dice.scale(0.05, 2) * squeezed
    for place in (dice.uniform(0.6, 0.78), dice.uniform(0.8, 0.93)):
        if dice.chance(0.5):
            count = dice.count(1, 5)
            centres = dice.normal(place, 0.015, count)
            widths = np.full(count, dice.scale(0.002, 0.012))
            total += dice.scale(0.01, 0.8) * peaks(dice, t, centres, widths, dice.random(count))
    if dice.chance(0.7):
        total += dice.scale(0.02, 1.5) * _stretch(dice, t, dice.uniform(0.85, 0.95))
    return _finished(dice, total)


def _finished(dice: Dice, total: np.ndarray) -> np.ndarray:
    """Measured bands are less tidy than any formula."""
    if dice.chance(0.3):  # they stand on a pedestal of unresolved ones
        reach = dice.scale(0.004, 0.035) * total.size
        total = total + dice.scale(0.1, 1.5) * blurred(total, reach)
    total = total / max(total.max(), 0.05)
    if dice.chance(0.35):  # and there are faint ones everywhere
        places = dice.integers(0, total.size, dice.count(8, 100))
        faint = np.bincount(places, dice.lognormal(0, 1, places.size), total.size)
        faint = blurred(faint, max(dice.scale(0.001, 0.02) * total.size, 1))
        total += dice.scale(0.002, 0.06) * faint / faint.max()
    return np.minimum(total, dice.uniform(0.4, 1)) if dice.chance(0.03) else total  # saturated


def _of_kind(dice: Dice, t: np.ndarray, kind: str, widest: float) -> np.ndarray:
    if kind == "forest":
        return _forest(dice, t)
    if kind == "broad" and widest > 0.01 and dice.chance(0.3):
        return _stretch(dice, t, dice.uniform(0.25, 0.95))
    centres, widths, heights = _layout(dice, kind, t.size, widest)
    part = peaks(dice, t, centres, widths, heights)
    return part / max(part.max(), 0.05 * heights.max())


def _stretch(dice: Dice, t: np.ndarray, end: float) -> np.ndarray:
    """That of OH: it rises slowly, and falls steeply at its end."""
    width, fall = dice.scale(0.025, 0.075), dice.scale(0.003, 0.016)
    u = (t - end) / width + dice.uniform(0.3, 1.6)
    shape = np.exp(-np.minimum(u * u, 100) / 2) if dice.chance(0.6) else (1 + u * u / 3) ** -2.5
    shoulders = 1 + dice.uniform(0, 0.15) * np.sin(dice.uniform(2, 5) * u)
    shape = shape * shoulders * expit((end - t) / fall)
    return shape / shape.max()


def _forest(dice: Dice, t: np.ndarray) -> np.ndarray:
    """Hundreds of fine lines, as in a mass spectrum."""
    width, reach = dice.scale(0.5, max(1, t.size / 4000)), dice.scale(0.1, 2)
    density = dice.scale(0.02, 0.2) / width * np.exp(-np.abs(t - dice.random() ** 3) / reach)
    lines = (dice.random(t.size) < density) * dice.lognormal(0, dice.uniform(0.8, 2), t.size)
    lines = gaussian_filter1d(lines * density, width)
    return lines / max(lines.max(), 1e-9)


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
        width, reach = max(dice.scale(0.004, 0.03), 2 * finest), dice.scale(0.06, 0.45)
        count = max(reach / width * dice.scale(0.15, 1.8), 1)
        centres = np.r_[dice.normal(0, 1) * width, dice.uniform(0, reach, int(count))]
        spread, variety = dice.uniform(0.3, 0.7), dice.uniform(0.3, 1.2)
    elif kind == "broad":
        width, spread = dice.scale(0.018, 0.052), 0.2
        middles = dice.uniform(0.06, 0.94, (dice.count(1, 2), 1))
        centres = (middles + dice.normal(0, 0.6 * width, (len(middles), dice.count(1, 3)))).ravel()
    else:  # the rotational lines of a gas, in two branches
        reach, u = dice.scale(0.02, 0.2), np.linspace(-2.5, 2.5, dice.count(20, 100))
        widths = np.full(u.size, reach * 2 / u.size * dice.scale(0.05, 0.6))
        heights = np.abs(u) * np.exp(-u * u) * dice.lognormal(0, variety / 2, u.size)
        return dice.random() + reach * u / 2.5, widths, heights
    widths = np.minimum(width * dice.lognormal(0, spread, centres.size), 0.06)
    return centres, widths, dice.lognormal(0, variety, centres.size)
