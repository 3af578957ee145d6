"""Simulated baselines. Either end may be the start, since the network is its own mirror image."""

from __future__ import annotations

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit

from .dice import Dice


def background(dice: Dice, t: np.ndarray) -> np.ndarray:
    """`auto` is blind to a straight line, so none is needed."""
    if dice.chance(0.12):
        return np.zeros_like(t)
    total = np.zeros_like(t)
    for i in range(dice.count(1, 3)):
        part = dice.either_way(_curve(dice, t))
        total += part / np.ptp(part) * (dice.scale(0.05, 1.5) if i else 1)
    return total * (dice.scale(0.1, 10) if dice.chance(0.7) else dice.scale(0.005, 100))


def _curve(dice: Dice, t: np.ndarray) -> np.ndarray:
    kind = dice.pick(polynomial=3, spline=6, wave=2.5, hump=3.5, decay=1.5, step=0.6)
    sign = 1 if dice.chance(0.5) else -1
    if kind == "polynomial":
        count = dice.count(3, 7)
        terms = dice.normal(size=count) * dice.uniform(0.3, 0.9) ** np.arange(count)
        return np.polynomial.legendre.legval(2 * t - 1, terms)
    if kind == "spline":
        count = dice.integers(4, 12)
        knots = np.cumsum(dice.uniform(0.6, 1.4, count))
        values = dice.normal(size=count)
        values = np.cumsum(values) if dice.chance(0.6) else values
        ends = "natural" if dice.chance(0.85) else "not-a-knot"
        return CubicSpline((knots - knots[0]) / np.ptp(knots), values, bc_type=ends)(t)
    if kind == "wave":
        return np.sin(2 * np.pi * (dice.scale(0.3, 3) * t + dice.random()))
    if kind == "hump":
        width = dice.scale(0.08, 0.45)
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
    """The share of the light that passes."""
    width = max(dice.scale(7e-4, 0.009), 0.5 / t.size)
    passed = expit((t - dice.scale(0.008, 0.1)) / width)
    if dice.chance(0.4):  # a soft foot
        foot = dice.uniform(0.05, 0.4)
        passed = (1 - foot) * passed + foot * gaussian_filter1d(passed, 4 * width * t.size)
    return passed
