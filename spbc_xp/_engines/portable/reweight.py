"""The reweighting loop on whole arrays."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from ..._base.arrays import any_if_readable, is_readable, namespace, stop_gradient
from ..._base.loops import repeat
from ..._base.protocols import Array
from ..._mathematics import reweighting
from ..._mathematics.problem import Load, Outcome, Penalty, Reweighting, Solution, System
from ..._mathematics.reweighting import Evidence, ResidualSums, SpectrumSums, WeightSums
from ..._mathematics.rules import RULES
from ..precision import stored_dtype
from .scaling import scaled

_Solve = Callable[[System, Load], Solution]


class _State(NamedTuple):
    active: Array  # (g, m, 1), like the next three
    passes: Array
    converged: Array
    failed: Array
    earlier: Array  # the baselines of the pass before, at the probes
    weights: Array  # (g, m, n), like the rest
    ruled: Array | None  # the weights before their adapting, if there is any
    baselines: Array


def loop_on(
    solve: _Solve,
    system: System,
    x: Array,
    loop: Reweighting,
    *,
    differentiable: bool,
) -> Outcome:
    """Any engine's solve will do, and so will one that records its derivative."""
    xp, penalty = namespace(x), system.penalty
    rule, stopping, drops_points, adapts_penalty = RULES[loop.rule]
    guards_pieces = (bool(penalty.breaks) or _may_repeat(penalty.steps)) and not adapts_penalty
    precision = reweighting.precision(stored_dtype(x), stored_dtype(x))
    settings = reweighting.Settings(loop.max_iter, loop.tol, loop.p, loop.k)
    start = xp.ones_like(x[:1, :1, :]) if system.weights is None else system.weights
    included = ~(start < 0)
    probes = ..., slice(None, None, reweighting.probe_stride(x.shape[2]))

    def kept(values: Array) -> Array:
        return values if system.weights is None else xp.where(included, values, 0.0)

    def sums(terms: tuple[Array, ...]) -> list[Array]:
        return [xp.sum(term, axis=-1, keepdims=True) for term in terms]

    scaling, y = scaled(x, None if system.weights is None else included)
    spectrum = SpectrumSums(*sums(reweighting.spectrum_terms(xp, y, included, scaling)))
    known = reweighting.first_statistics(xp, spectrum, scaling, settings)

    def one_pass(state: _State) -> _State:
        weighted, load = System(penalty, state.weights), Load(state.weights * y)
        if differentiable or not is_readable(state.active):
            return judged(state, solve(weighted, load).baselines)
        return judged(state, _for_active_spectra(solve, weighted, load, state))

    def judged(state: _State, z: Array) -> _State:
        h = state.weights if state.ruled is None else state.ruled
        passes = state.passes + xp.astype(state.active, xp.int32)
        e, t = kept(y - z), xp.astype(passes, x.dtype)
        residual = ResidualSums(*sums(reweighting.residual_terms(xp, e, scaling)))
        new = kept(rule(xp, e, reweighting.statistics(xp, known, t, residual, precision)))
        if guards_pieces:
            untied = reweighting.unless_tied(xp, e, h, new, precision) if drops_points else new
            new = _anchored(penalty, untied, h)
        change = WeightSums(*sums(reweighting.weight_terms(h, new)))
        if guards_pieces:
            residual = reweighting.unless_stuck(xp, residual, change)
        level = sum((z[..., i : i + 1] for i in penalty.breaks), z[..., :1])
        verdict = reweighting.verdict(
            stopping, Evidence(t, level, spectrum, residual, change), settings
        )
        active = state.active & verdict.goes_on
        converged = xp.where(state.active, verdict.converged, state.converged)
        # A stopped spectrum keeps its weights, so later passes give it the same baseline.
        weights = ruled = xp.where(active, new, h)
        if adapts_penalty:
            largest = xp.max(xp.abs(e), axis=-1, keepdims=True)
            adapted = reweighting.adapted(xp, new, e, largest, precision)
            weights = xp.where(active, adapted, state.weights)
        earlier = stop_gradient(state.baselines[probes])
        own = ruled if adapts_penalty else None
        return _State(active, passes, converged, verdict.failed, earlier, weights, own, z)

    # Made from every input, so that vmap and shard_map see the state vary with all of them.
    blank = xp.zeros_like(math.prod((a for a in system.arrays if a is not None), start=y))
    no = xp.zeros_like(blank[..., :1], dtype=xp.bool)
    h = blank + kept(start)
    ruled = h if adapts_penalty else None
    first = _State(~no, xp.astype(no, xp.int32), no, no, blank[probes], h, ruled, blank)
    limit = loop.max_iter + 1
    if system.weights is None and penalty.is_uniform and system.is_shared:
        # With equal weights the first solve has a closed form, or one matrix for all spectra.
        first, limit = judged(first, solve(system, Load(y)).baselines), limit - 1
    last = repeat(one_pass, first, limit, differentiable=differentiable)
    baselines = xp.where(last.failed, math.nan, reweighting.restored(last.baselines, scaling))
    weights = xp.where(last.failed, math.nan, last.weights) if loop.keeps_weights else None
    # A spectrum whose passes ran out took part in the last of them.
    change, counts = stop_gradient(last.baselines[probes]) - last.earlier, included[probes]
    squares, count = sums((xp.where(counts, change * change, 0.0), xp.astype(counts, x.dtype)))
    movement = xp.where(last.passes > 1, xp.sqrt(squares / count) * scaling.scale, math.nan)[..., 0]
    return Outcome(baselines, last.passes[..., 0], last.converged[..., 0], weights, movement)


def _may_repeat(steps: Array | None) -> bool:
    return steps is not None and (not is_readable(steps) or any_if_readable(steps == 0))


def _anchored(penalty: Penalty, new: Array, old: Array) -> Array:
    """The new weights, but the old ones for a piece that could not be solved with them."""
    xp, pieces = namespace(new), []
    steps = xp.ones_like(new[:1, :1, :]) if penalty.steps is None else penalty.steps
    places = xp.cumulative_sum(xp.astype(steps > 0, new.dtype), axis=-1)
    for piece in penalty.pieces(new.shape[2]):
        is_positive, place = new[..., piece] > 0, places[..., piece]
        first = xp.min(xp.where(is_positive, place, math.inf), axis=-1, keepdims=True)
        last = xp.max(xp.where(is_positive, place, -math.inf), axis=-1, keepdims=True)
        is_anchored = reweighting.is_anchored(penalty.order, first, last)
        pieces.append(xp.where(is_anchored, new[..., piece], old[..., piece]))
    return xp.concat(pieces, axis=-1)


def _for_active_spectra(solve: _Solve, system: System, load: Load, state: _State) -> Array:
    """The baselines, of which those that have stopped at every lam are not solved again."""
    xp = namespace(load.values)
    is_active = xp.any(state.active[..., 0], axis=0)
    (rows,), m = xp.nonzero(is_active), is_active.shape[0]
    if rows.shape[0] == m:
        return solve(system, load).baselines

    def picked(array: Array) -> Array:
        return array if array.shape[1] == 1 else xp.take(array, rows, axis=1)

    solved = solve(system.map(picked), load.map(picked)).baselines
    ranks = xp.cumulative_sum(xp.astype(is_active, rows.dtype), axis=0, include_initial=True)[:-1]
    spread = xp.take(solved, xp.where(is_active, ranks, 0), axis=1)
    return xp.where(is_active[:, None], spread, state.baselines)
