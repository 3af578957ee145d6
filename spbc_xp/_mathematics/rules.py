"""The weight rules. Each is written once, and compiled from here for Numba and CUDA.

`e` is the residual x − z and `s` is what is known of the pass. The growing powers of the
published rules are moved into denominators, where they vanish instead of overflowing float32.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from .._base.protocols import Arithmetic, Array
from .problem import RuleName
from .reweighting import Statistics, Stopping


class Rule(NamedTuple):
    weights: Callable[[Arithmetic, Array, Statistics], Array]
    stopping: Stopping
    drops_points: bool = False  # any positive residual gets weight 0
    adapts_penalty: bool = False  # a solve takes its weights through `reweighting.adapted`
    is_stepwise: bool = False  # the weights change only in steps, so the last solve tells all
    exceeds_one: bool = False  # the weights are exponentials of shares, and mostly just above 1
    uses_spread: bool = False  # of the spectrum, through k


def asls(xp: Arithmetic, e: Array, s: Statistics) -> Array:
    return xp.where(e > 0, s.p, 1 - s.p)


def airpls(xp: Arithmetic, e: Array, s: Statistics) -> Array:
    rate = xp.where(s.t < 50, s.t, 50.0) / s.total
    return xp.where(e < 0, xp.exp(xp.where(e < 0, e, 0.0) * -rate), 0.0)


def arpls(xp: Arithmetic, e: Array, s: Statistics) -> Array:
    u = e * (2 / s.std) - (4 - 2 * s.mean / s.std)
    return 1 / (1 + xp.exp(xp.where(u < 60, u, 60.0)))


def aspls(xp: Arithmetic, e: Array, s: Statistics) -> Array:
    u = e * (s.p / s.std) - s.p
    return 1 / (1 + xp.exp(xp.where(u < 60, u, 60.0)))


def iarpls(xp: Arithmetic, e: Array, s: Statistics) -> Array:
    u = (e - 2 * s.std) * (1 / s.std)
    return 0.5 - 0.5 * u / xp.sqrt((xp.exp(-2 * s.t) + 1e-36) + u * u)


def lsrpls(xp: Arithmetic, e: Array, s: Statistics) -> Array:
    u = (e - (2 * s.std - s.mean)) * (1 / s.std)
    log_of_ten = 2.302585092994046
    return 0.5 - 0.5 * u / ((xp.exp(-log_of_ten * s.t) + 1e-18) + xp.abs(u))


def psalsa(xp: Arithmetic, e: Array, s: Statistics) -> Array:
    return xp.where(e > 0, s.p * xp.exp(xp.abs(e) * (-1 / s.k)), 1 - s.p)


RULES: dict[RuleName, Rule] = {
    "asls": Rule(asls, Stopping(needs_negatives=False), is_stepwise=True),
    "airpls": Rule(
        airpls,
        Stopping(needs_negatives=True, watches_residual=True),
        drops_points=True,
        exceeds_one=True,
    ),
    "arpls": Rule(arpls, Stopping(needs_negatives=True)),
    "aspls": Rule(aspls, Stopping(needs_negatives=True), adapts_penalty=True),
    "iarpls": Rule(iarpls, Stopping(needs_negatives=True)),
    "lsrpls": Rule(lsrpls, Stopping(needs_negatives=True)),
    "psalsa": Rule(psalsa, Stopping(needs_negatives=False), uses_spread=True),
}
