"""Scores of a sweep, (g, m), from spectra x (m, n) and baselines z (g, m, n). Lower is better.

A spectrum that says nothing about lam, such as a constant one, scores NaN. Channels are in the
order of their positions.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import reduce
from operator import mul
from typing import NamedTuple

from ..._base.arrays import namespace
from ..._base.arrays.operations import arange, vecdot
from ..._base.protocols import Array
from ..._derivatives.solves import solve
from ..._engines.portable.scan import log_determinant
from ..._mathematics.problem import (
    Execution,
    Penalty,
    RightHandSide,
    System,
    flexibility_over_lam,
    places,
)
from ..._mathematics.rules import Rule
from . import noise


class Prices(NamedTuple):
    """Of the baseline criterion, set on simulated spectra with seeds that no test uses."""

    reach: float  # how many noise levels from the baseline a point still counts as on it
    wiggles: float
    curvature: float
    instability: float
    only_humps: bool  # whether curvature is free where the baseline sags


def prices_for(rule: Rule) -> Prices:
    if rule.lies_under_the_noise:
        return Prices(5, 0.0017, 0.0066, 0.086, only_humps=False)
    return Prices(1, 0.01, 0.0035, 0.11, only_humps=True)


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


def baseline(
    x: Array, z: Array, has_gaps: bool, penalty: Penalty, log_lam: Array, prices: Prices
) -> Array:
    """A description length, in units of the noise, plus a price on sensitivity to lam.

    The residual is cheap where many points lie on the baseline. Lowering a band costs or saves
    little, so crowded bands do not draw the baseline up into them. The baseline costs about the
    number of knots that a spline would need to draw it, so following peaks is dear. Between being
    too stiff and too soft it changes least with lam.
    """
    xp, n = namespace(x), x.shape[-1]
    if n < 4:
        return z[..., 0] * math.nan
    level, stride = noise.level(x), noise.stride(n)
    unit = xp.where(level > 0, 1 / level, math.nan)
    x, z = x[:, ::stride], xp.asarray(z[..., ::stride], copy=True)
    seen = xp.isfinite(x)

    def mean(values: Array) -> Array:
        counted = xp.where(seen, values, 0.0) if has_gaps else values
        return xp.sum(counted, axis=-1) / _count(seen, x)

    def rms(values: Array) -> Array:
        return xp.sqrt(vecdot(values, values) / values.shape[-1])

    bends, jerks = _derivatives(z, penalty, n, stride)
    wiggles = z.shape[-1] * (unit * rms(jerks)) ** (1 / 3)
    if prices.only_humps:
        bends = xp.minimum(bends, xp.zeros_like(bends[:1, :1, :1]))
    curvature = z.shape[-1] * xp.sqrt(unit * rms(bends))
    moves = unit * rms(z[1:, ...] - z[:-1, ...]) / xp.diff(log_lam)[:, None]
    moves = (xp.concat([moves[:1, :], moves]) + xp.concat([moves, moves[-1:, :]])) / 2
    # In float32 the logarithm is several times faster, and plenty for a score.
    e = xp.abs(xp.astype(x - z, xp.float32) * xp.astype(unit[:, None], xp.float32))
    on_baseline = mean(prices.reach**2 / (prices.reach**2 + e * e))
    misfit = 0.4 * mean(xp.log(1 + e)) - 0.6 * xp.log(on_baseline)
    shape = prices.wiggles * wiggles + prices.curvature * curvature
    return misfit + shape + prices.instability * xp.log(0.3 + moves)


def _derivatives(z: Array, penalty: Penalty, n: int, stride: int) -> tuple[Array, Array]:
    """The second and the third, from every `stride`th of n channels."""
    if penalty.steps is None and not penalty.breaks:
        bends = namespace(z).diff(z, n=2, axis=-1)
        return bends, bends[..., 1:] - bends[..., :-1]
    return _divided(z, 2, penalty, n, stride), _divided(z, 3, penalty, n, stride)


def _divided(z: Array, order: int, penalty: Penalty, n: int, stride: int) -> Array:
    """Differences by position. They are 0 across a break, and at a repeated position."""
    xp, count = namespace(z), z.shape[-1] - order
    seen, channels = places(penalty.steps, n, z)[::stride] / stride, arange(n, z)[::stride]
    windows = [seen[j : j + count] for j in range(order + 1)]
    products = [reduce(mul, (t - u for u in windows if u is not t)) for t in windows]
    usable = (products[1] != 0) & (products[-2] != 0)
    for first in penalty.breaks:
        usable = usable & ((channels[:count] >= first) | (channels[order:] < first))
    head, *others = (
        xp.where(usable, math.factorial(order) / xp.where(usable, product, 1.0), 0.0)
        for product in products
    )
    terms = (factor * z[..., j : j + count] for j, factor in enumerate(others, 1))
    return sum(terms, head * z[..., :count])


def _count(flags: Array, like: Array) -> Array:
    xp = namespace(like)
    return xp.astype(xp.count_nonzero(flags, axis=-1), like.dtype)


def _misfit(x: Array, z: Array, h: Array) -> Array:
    xp = namespace(x)
    return xp.sum(h * xp.where(h > 0, x - z, 0.0) ** 2, axis=-1)
