"""The weight rules. Each is written once, and compiled from here for Numba and CUDA.

`e` is the residual x − z and `s` is what is known of the pass. The growing powers of the
published rules are moved into denominators, where they vanish instead of overflowing float32.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from .._base.arrays import Array, Namespace
from .._kernels.contract import RULES, Pass, Rule

Weights = TypeVar("Weights", bound=Callable[[Namespace, Array, Pass], Array])


def rule(*, uses_negatives: bool, stops_on_residual: bool = False) -> Callable[[Weights], Weights]:
    def register(weights: Weights) -> Weights:
        RULES[weights.__name__] = Rule(weights, uses_negatives, stops_on_residual)
        return weights

    return register


@rule(uses_negatives=False)
def asls(xp: Namespace, e: Array, s: Pass) -> Array:
    return xp.where(e > 0, s.p, 1 - s.p)


@rule(uses_negatives=True, stops_on_residual=True)
def airpls(xp: Namespace, e: Array, s: Pass) -> Array:
    rate = xp.where(s.t < 50, s.t, 50.0) / s.total
    return xp.where(e < 0, xp.exp(xp.where(e < 0, e, 0.0) * -rate), 0.0)


@rule(uses_negatives=True)
def arpls(xp: Namespace, e: Array, s: Pass) -> Array:
    u = (e - (2 * s.std - s.mean)) * (2 / s.std)
    return 1 / (1 + xp.exp(xp.where(u < 60, u, 60.0)))


@rule(uses_negatives=True)
def iarpls(xp: Namespace, e: Array, s: Pass) -> Array:
    u = (e - 2 * s.std) * (1 / s.std)
    return 0.5 - 0.5 * u / xp.sqrt((xp.exp(-2 * s.t) + 1e-36) + u * u)


@rule(uses_negatives=True)
def lsrpls(xp: Namespace, e: Array, s: Pass) -> Array:
    u = (e - (2 * s.std - s.mean)) * (1 / s.std)
    log_of_ten = 2.302585092994046
    return 0.5 - 0.5 * u / ((xp.exp(-log_of_ten * s.t) + 1e-18) + xp.abs(u))


@rule(uses_negatives=False)
def psalsa(xp: Namespace, e: Array, s: Pass) -> Array:
    return xp.where(e > 0, s.p * xp.exp(xp.abs(e) * (-1 / s.k)), 1 - s.p)
