"""Scores of a sweep, (g, m), from spectra x (m, n) and baselines z (g, m, n). Lower is better.

A spectrum that says nothing about lam, such as a constant one, scores NaN. Channels are in the
order of their positions.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import reduce
from operator import mul

from .._base.arrays import arange, namespace
from .._base.products import vecdot
from .._base.protocols import Array
from .._derivatives.solves import solve
from .._engines.portable.scan import log_determinant
from .._mathematics.penalty import flexibility_over_lam, places
from .._mathematics.problem import Execution, Load, Penalty, System

#: The baseline criterion looks at at most this many channels, evenly spread.
_POINTS = 200
# Set on simulated spectra, with other seeds than those of the benchmark and the tests.
_PRICE_OF_WIGGLES = 0.01
_PRICE_OF_INSTABILITY = 0.2
#: Very smooth spectra count as having this much noise, relative to their spread.
_LEAST_NOISE = 5e-4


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
    moments = solve(system, Load(x[None, ...], True, kinks=xp.zeros_like(z)), execution).moments
    assert moments is not None
    cost = _misfit(x, z, h) + xp.sum(flexibility_over_lam(penalty) * moments * moments, axis=-1)
    score = (_count(h > 0, x) - penalty.null_rank) * xp.log(cost) + log_determinant(system, x)
    score = score + _reml_constant(x.shape[1], penalty.order)
    rounding = float(xp.finfo(x.dtype).eps) ** 1.5 * _misfit(x, xp.zeros_like(x), h)
    return xp.where(cost[-1, :] > rounding, score, math.nan) if is_stiffest else score


def _reml_constant(n: int, order: int) -> float:
    """It changes no choice, and only keeps `LamSelection.scores` at their released values."""
    count, span, total = -(-n // order), float(order), 0.0
    while count > 1:
        total += count % 2 * math.log(1 / span if order == 1 else 12 / (span**4 - span**2))
        count, span = -(-count // 2), 2 * span
    return total


def baseline(x: Array, z: Array, excluded: Array | None, penalty: Penalty, log_lam: Array) -> Array:
    """A description length, in units of the noise, plus a price on sensitivity to lam.

    The residual costs log(1 + |e|), so peaks are cheap to leave in it, and missing a whole stretch
    of baseline is dear. The baseline costs about the number of knots that a spline would need to
    draw it, so following peaks is dear too. Between those two faults it changes least with lam.
    """
    xp, n = namespace(x), x.shape[-1]
    if n < 4:
        return z[..., 0] * math.nan
    stride = -(-n // _POINTS)
    x = x if excluded is None else xp.where(excluded, math.nan, x)
    left, middle, right = (x[:, i : n - 2 + i : stride] for i in range(3))
    bends = xp.abs(left - 2 * middle + right)
    x, z = x[:, ::stride], xp.asarray(z[..., ::stride], copy=True)
    seen = xp.isfinite(x)

    def mean(values: Array) -> Array:
        kept = values if excluded is None else xp.where(seen, values, 0.0)
        return xp.sum(kept, axis=-1) / _count(seen, x)

    def rms(values: Array) -> Array:
        return xp.sqrt(vecdot(values, values) / values.shape[-1])

    centred = x - xp.max(xp.where(seen, x, -math.inf), axis=-1, keepdims=True)
    spread = xp.sqrt(mean((centred - mean(centred)[:, None]) ** 2))
    noise = xp.maximum(_median(bends) / (0.6745 * math.sqrt(6)), _LEAST_NOISE * spread)
    unit = xp.where(noise > 0, 1 / noise, math.nan)
    jerk = _third_differences(z, penalty, n, stride)
    wiggles = z.shape[-1] * (unit * rms(jerk)) ** (1 / 3)
    moves = unit * rms(z[1:, ...] - z[:-1, ...]) / xp.diff(log_lam)[:, None]
    moves = (xp.concat([moves[:1, :], moves]) + xp.concat([moves, moves[-1:, :]])) / 2
    # In float32 the logarithm is several times faster, and plenty for a score.
    residual = xp.astype(x - z, xp.float32) * xp.astype(unit[:, None], xp.float32)
    misfit = mean(xp.log(1 + xp.abs(residual)))
    return misfit + _PRICE_OF_WIGGLES * wiggles + _PRICE_OF_INSTABILITY * xp.log(2 + moves)


def _third_differences(z: Array, penalty: Penalty, n: int, stride: int) -> Array:
    """Of every `stride`th of n channels. They are 0 across a break, and at a repeated position."""
    xp, count = namespace(z), z.shape[-1] - 3
    if penalty.steps is None and not penalty.breaks:
        jerk = z[..., 1:-2] - z[..., 2:-1]
        jerk *= 3
        jerk += z[..., 3:]
        jerk -= z[..., :-3]
        return jerk
    seen, channels = places(penalty.steps, n, z)[::stride] / stride, arange(n, z)[::stride]
    windows = [seen[j : j + count] for j in range(4)]
    products = [reduce(mul, (t - u for u in windows if u is not t)) for t in windows]
    usable = (products[1] != 0) & (products[2] != 0)
    for first in penalty.breaks:
        usable = usable & ((channels[:count] >= first) | (channels[3:] < first))
    factors = [xp.where(usable, 6 / xp.where(usable, product, 1.0), 0.0) for product in products]
    return sum(
        (factors[j] * z[..., j : j + count] for j in range(1, 4)), factors[0] * z[..., :count]
    )


def _count(flags: Array, like: Array) -> Array:
    xp = namespace(like)
    return xp.astype(xp.count_nonzero(flags, axis=-1), like.dtype)


def _misfit(x: Array, z: Array, h: Array) -> Array:
    xp = namespace(x)
    return xp.sum(h * xp.where(h > 0, x - z, 0.0) ** 2, axis=-1)


def _median(values: Array) -> Array:
    """Of the finite values in each row, or 0 if there is none."""
    xp = namespace(values)
    finite = xp.isfinite(values)
    ordered = xp.sort(xp.where(finite, values, math.inf), axis=-1, stable=False)
    middle = xp.take_along_axis(ordered, (xp.count_nonzero(finite, axis=-1) // 2)[:, None], axis=-1)
    return xp.where(xp.isfinite(middle), middle, 0.0)[:, 0]
