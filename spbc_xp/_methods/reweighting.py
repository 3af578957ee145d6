"""The one reweighting loop, on the Array API."""

from __future__ import annotations

import math
from typing import NamedTuple

from .._base.arrays import Array, namespace
from .._kernels.contract import PORTABLE, RULES, Pass, Reweight, rounding_floor
from .._kernels.loops import repeat
from .._smoothing.smoother import Engine, smooth
from . import rules  # noqa: F401  (fills RULES)


class _State(NamedTuple):
    active: Array  # (g, m, 1), like the next two
    passes: Array
    converged: Array
    weights: Array  # (g, m, n), like the baselines
    baselines: Array


def loop(
    x: Array,
    start: Array | None,
    lam: Array,
    task: Reweight,
    engine: Engine = Engine(tuned=False),  # noqa: B008
    differentiable: bool = False,
) -> tuple[Array, Array, Array]:
    """Carry out `task` as the kernels' contract describes it, with `engine` for each solve."""
    xp, rule = namespace(x), RULES[task.rule]
    floor = rounding_floor(float(xp.finfo(x.dtype).eps)) ** 2

    def total(values: Array) -> Array:
        return xp.sum(values, axis=-1, keepdims=True)

    start = xp.ones_like(x[:1, :1, :]) if start is None else start
    included = ~(start < 0)
    count = total(xp.astype(included, x.dtype))
    magnitude = total(xp.abs(xp.where(included, x, 0.0)))
    scale = xp.where(magnitude > 0, magnitude / count, 1.0)
    # Shifted by one of its own values, a constant spectrum is exactly 0.
    offset = xp.min(xp.where(included, x, math.inf), axis=-1, keepdims=True)
    y = xp.where(included, x - xp.where(count > 0, offset, 0.0), 0.0) / scale
    spread = total(xp.where(included, y - total(y) / count, 0.0) ** 2) / count
    k = task.k / scale if task.k else xp.sqrt(xp.where(spread > floor, spread, floor)) / 10

    def step(state: _State) -> _State:
        h, passes = state.weights, state.passes + xp.astype(state.active, xp.int32)
        z = smooth(y, h, lam, task.order, engine)
        e = xp.where(included, y - z, 0.0)
        below = xp.astype(e < 0, x.dtype)
        negatives = total(below)
        # Where too few are negative the loop stops, and any finite statistics will do.
        enough = xp.where(negatives > 1, negatives, 2.0)
        depth = xp.where(negatives > 1, -total(below * e), 1.0)
        mean = -depth / enough
        variance = total(below * (e - mean) ** 2) / (enough - 1)
        std = xp.sqrt(xp.where(variance > floor**2, variance, floor**2))
        known = Pass(xp.astype(passes, x.dtype), mean, std, depth, xp.full_like(std, task.p), k)
        new = xp.where(included, rule.weights(xp, e, known), 0.0)
        if rule.stops_on_residual:
            settled = depth < task.tol * magnitude / scale
        else:
            settled = total((new - h) ** 2) < task.tol**2 * total(h**2)
        if rule.uses_negatives:
            settled = settled | (negatives < 2)
        finite = xp.isfinite(z[..., :1]) & xp.isfinite(magnitude)
        converged = finite & (settled | (total(e**2) <= floor * count))
        converged = xp.where(state.active, converged, state.converged)
        active = state.active & finite & ~converged & (passes <= task.max_iter)
        # A stopped spectrum keeps its weights, so later passes give it the same baseline.
        return _State(active, passes, converged, xp.where(active, new, h), z)

    # Made from every input, so that vmap and shard_map see the state vary with all of them.
    blank = xp.zeros_like(y * lam[:, None, None] * start)
    stopped = xp.zeros_like(blank[..., :1], dtype=xp.bool)
    weights = blank + xp.where(included, start, 0.0)
    first = _State(~stopped, xp.astype(stopped, xp.int32), stopped, weights, blank)
    last = repeat(step, first, task.max_iter + 1, differentiable=differentiable)
    out = last.weights if task.return_weights else last.baselines * scale + offset
    out = xp.where(xp.isfinite(magnitude), out, math.nan)
    return out, last.passes[..., 0], last.converged[..., 0]


PORTABLE["reweight"] = loop
