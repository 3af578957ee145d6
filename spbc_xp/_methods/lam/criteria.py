"""Scores of a sweep, (g, m), from spectra x (m, n) and baselines z (g, m, n). Lower is better.

A spectrum that says nothing about lam, such as a constant one, scores NaN. Channels are in the
order of their positions.
"""

from __future__ import annotations

import math
from dataclasses import replace

from ..._base.arrays import namespace
from ..._base.protocols import Array
from ..._derivatives.solves import solve
from ..._engines.portable.scan import log_determinant
from ..._mathematics.problem import (
    Execution,
    Penalty,
    RightHandSide,
    System,
    flexibility_over_lam,
)


def gcv(x: Array, z: Array, h: Array, penalty: Penalty) -> Array:
    """n RSS/(n − tr S)², over the n channels with positive weight."""
    xp = namespace(x)
    # tr S is the null rank less d/d(log lam) of the reduced log determinant, which is smooth.
    step = float(xp.finfo(x.dtype).eps) ** 0.2
    up, down = (
        log_determinant(System(replace(penalty, lam=penalty.lam * math.exp(s)), h[None, ...]), x)
        for s in (step, -step)
    )
    count = _count(h > 0, x)
    slope: Array = (up - down) / (2 * step)
    return count * _misfit(x, z, h) / (count - penalty.null_rank + slope) ** 2


def reml(
    x: Array, z: Array, h: Array, penalty: Penalty, execution: Execution, is_stiffest: bool = True
) -> Array:
    """−2 log restricted likelihood, up to a constant, with each spectrum's variance profiled.

    Only the stiffest lam of a grid shows whether a spectrum has anything to say.
    """
    xp, system = namespace(x), System(penalty, h[None, ...])
    moments = solve(
        system, RightHandSide(x[None, ...], True, kinks=xp.zeros_like(z)), execution
    ).moments
    assert moments is not None
    cost = _misfit(x, z, h) + xp.sum(flexibility_over_lam(penalty) * moments * moments, axis=-1)
    score = (_count(h > 0, x) - penalty.null_rank) * xp.log(cost) + log_determinant(system, x)
    rounding = float(xp.finfo(x.dtype).eps) ** 1.5 * _misfit(x, xp.zeros_like(x), h)
    return xp.where(cost[-1, :] > rounding, score, math.nan) if is_stiffest else score


def cp(x: Array, z: Array, h: Array, noise_kept: Array) -> Array:
    """Mallows' Cp. `noise_kept` is the sum of h times the covariance of each x with its z."""
    score: Array = (_misfit(x, z, h) + 2 * noise_kept) / _count(h > 0, x)
    return score


def distance(x: Array, z: Array, reference: Array) -> Array:
    """The RMS of z − reference, over the channels at which x is finite."""
    seen = namespace(x).astype(namespace(x).isfinite(x), x.dtype)
    return namespace(x).sqrt(_misfit(reference, z, seen) / _count(seen > 0, x))


def _count(flags: Array, like: Array) -> Array:
    xp = namespace(like)
    return xp.astype(xp.count_nonzero(flags, axis=-1), like.dtype)


def _misfit(x: Array, z: Array, h: Array) -> Array:
    xp = namespace(x)
    return xp.sum(h * xp.where(h > 0, x - z, 0.0) ** 2, axis=-1)
