"""The reweighting loop on whole arrays."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..._base.arrays import is_readable, may_be_any, namespace
from ..._base.frameworks import onnx_export
from ..._base.frameworks.loops import repeat
from ..._base.protocols import Array
from ..._mathematics import reweighting
from ..._mathematics.problem import Outcome, Penalty, Reweighting, RightHandSide, Solve, System
from ..._mathematics.reweighting import (
    Evidence,
    LoopSettings,
    Precision,
    ResidualSums,
    Scaling,
    SpectrumSums,
    Statistics,
    WeightSums,
)
from ..._mathematics.rules import RULES
from ..precision import stored_dtype
from .scaling import scaled


class _State(NamedTuple):
    active: Array  # (g, m, 1), like the next three
    passes: Array
    converged: Array
    failed: Array
    weights: Array  # (g, m, n), like the rest
    ruled: Array | None  # the weights before their adapting, if there is any
    baselines: Array


class _Given(NamedTuple):
    """What every pass uses, and none changes."""

    penalty: Penalty
    spectra: Array  # scaled
    included: Array | None
    scaling: Scaling
    sums: SpectrumSums
    known: Statistics
    loop: Reweighting
    settings: LoopSettings
    precision: Precision
    guards_pieces: bool  # whether new weights could leave a piece unsolvable


def loop_on(
    solve: Solve,
    system: System,
    x: Array,
    loop: Reweighting,
    *,
    differentiable: bool,
) -> Outcome:
    """Any engine's solve will do, and so will one that records its derivative."""
    xp, penalty, adapts_penalty = namespace(x), system.penalty, RULES[loop.rule].adapts_penalty
    may_repeat = penalty.steps is not None and may_be_any(penalty.steps == 0)
    guards_pieces = (bool(penalty.breaks) or may_repeat) and not adapts_penalty
    precision = reweighting.precision(stored_dtype(x), stored_dtype(x))
    settings = LoopSettings(loop.max_iter, loop.tol, loop.p, loop.k)
    start = xp.ones_like(x[:1, :1, :]) if system.weights is None else system.weights
    counts = ~(start < 0)
    included = None if system.weights is None else counts
    scaling, y = scaled(x, included)
    sums = SpectrumSums(*_sums(reweighting.spectrum_terms(xp, y, counts, scaling)))
    known = reweighting.first_statistics(xp, sums, scaling, settings)
    given = _Given(
        penalty, y, included, scaling, sums, known, loop, settings, precision, guards_pieces
    )

    def one_pass(given: _Given, state: _State) -> _State:
        weighted = System(given.penalty, state.weights)
        rhs = RightHandSide(state.weights * given.spectra)
        if differentiable or not is_readable(state.active):
            return _judged(given, state, solve(weighted, rhs).baselines)
        return _judged(given, state, _for_active_spectra(solve, weighted, rhs, state))

    # Made from every input, so that vmap and shard_map see the state vary with all of them.
    blank = xp.zeros_like(math.prod((a for a in system.arrays if a is not None), start=y * known.p))
    no = xp.zeros_like(blank[..., :1], dtype=xp.bool)
    h = blank + _kept(start, included)
    ruled = h if adapts_penalty else None
    first = _State(~no, xp.astype(no, xp.int32), no, no, h, ruled, blank)
    if onnx_export.is_exporting(x):
        return _outcome(given, onnx_export.repeat(one_pass, given, first))
    limit = loop.max_iter + 1
    if system.weights is None and penalty.is_uniform and system.is_shared:
        # With equal weights the first solve has a closed form, or one matrix for all spectra.
        first, limit = _judged(given, first, solve(system, RightHandSide(y)).baselines), limit - 1
    last = repeat(lambda state: one_pass(given, state), first, limit, differentiable=differentiable)
    return _outcome(given, last)


def _judged(given: _Given, state: _State, z: Array) -> _State:
    """The state after a solve has given these baselines."""
    penalty, y, included, scaling, spectrum, known, loop, settings, precision, guards_pieces = given
    xp, (rule, stopping, drops_points, adapts_penalty, *_) = namespace(z), RULES[loop.rule]
    h = state.weights if state.ruled is None else state.ruled
    passes = state.passes + xp.astype(state.active, xp.int32)
    e, t = _kept(y - z, included), xp.astype(passes, y.dtype)
    residual = ResidualSums(*_sums(reweighting.residual_terms(xp, e, scaling)))
    new = _kept(rule(xp, e, reweighting.statistics(xp, known, t, residual, precision)), included)
    if guards_pieces:
        untied = reweighting.unless_tied(xp, e, h, new, precision) if drops_points else new
        new = _anchored(penalty, untied, h)
    change = WeightSums(*_sums(reweighting.weight_terms(h, new)))
    if guards_pieces:
        residual = reweighting.unless_stuck(xp, residual, change)
    level = sum((z[..., i : i + 1] for i in penalty.breaks), z[..., :1])
    evidence = Evidence(t, level, spectrum, residual, change)
    verdict = reweighting.verdict(stopping, evidence, settings)
    active = state.active & verdict.goes_on
    # Not by `where`, which ONNX Runtime lacks for flags.
    converged = (state.active & verdict.converged) | state.converged
    # A stopped spectrum keeps its weights, so later passes give it the same baseline.
    weights = ruled = xp.where(active, new, h)
    if adapts_penalty:
        largest = xp.max(xp.abs(e), axis=-1, keepdims=True)
        adapted = reweighting.adapted(xp, new, e, largest, precision)
        weights = xp.where(active, adapted, state.weights)
    own = ruled if adapts_penalty else None
    return _State(active, passes, converged, verdict.failed, weights, own, z)


def _outcome(given: _Given, last: _State) -> Outcome:
    xp, scaling = namespace(last.baselines), given.scaling
    baselines = xp.where(last.failed, math.nan, reweighting.restored(last.baselines, scaling))
    weights = xp.where(last.failed, math.nan, last.weights) if given.loop.keeps_weights else None
    return Outcome(baselines, last.passes[..., 0], last.converged[..., 0], weights)


def _kept(values: Array, included: Array | None) -> Array:
    return values if included is None else namespace(values).where(included, values, 0.0)


def _sums(terms: tuple[Array, ...]) -> list[Array]:
    return [namespace(term).sum(term, axis=-1, keepdims=True) for term in terms]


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


def _for_active_spectra(solve: Solve, system: System, rhs: RightHandSide, state: _State) -> Array:
    """The baselines, of which those that have stopped at every lam are not solved again."""
    xp = namespace(rhs.values)
    is_active = xp.any(state.active[..., 0], axis=0)
    (rows,), m = xp.nonzero(is_active), is_active.shape[0]
    if rows.shape[0] == m:
        return solve(system, rhs).baselines

    def picked(array: Array) -> Array:
        return array if array.shape[1] == 1 else xp.take(array, rows, axis=1)

    solved = solve(system.map(picked), rhs.map(picked)).baselines
    ranks = xp.cumulative_sum(xp.astype(is_active, rows.dtype), axis=0, include_initial=True)[:-1]
    spread = xp.take(solved, xp.where(is_active, ranks, 0), axis=1)
    return xp.where(is_active[:, None], spread, state.baselines)
