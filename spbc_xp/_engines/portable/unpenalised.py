"""The methods without a penalty on whole arrays. torch and JAX can differentiate all of it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce
from operator import and_

from ..._base.arrays import is_traced, namespace, quietly
from ..._base.arrays.devices import values_at_once
from ..._base.frameworks.loops import compiled
from ..._base.protocols import Array
from ..._mathematics.problem import Outcome, pieces_between
from ..._mathematics.unpenalised import (
    LEAST_CHANNELS,
    FitOptions,
    Hull,
    Opening,
    OrderedSpectra,
    Polynomial,
    Snip,
    Task,
)
from . import gaps, hull, polynomial, windows

_VALUES_AT_ONCE = 2**18


def fit(spectra: OrderedSpectra, tasks: Sequence[Task], options: FitOptions) -> Outcome:
    """The outcome has an entry for each task along its first axis."""
    with quietly(spectra.x):
        return stacked([_in_runs(spectra, task, options) for task in tasks])


def stacked(outcomes: Sequence[Outcome]) -> Outcome:
    xp = namespace(outcomes[0].baselines)
    fields = zip(*[outcome.present() for outcome in outcomes], strict=True)
    return Outcome(*(xp.stack(field) if field[1:] else field[0][None, ...] for field in fields))


def _in_runs(spectra: OrderedSpectra, task: Task, options: FitOptions) -> Outcome:
    """Some spectra at a time, since the work holds many times its input."""
    x = spectra.x
    run, (m, n) = compiled(_fit_rows, x, "task", "options"), x.shape
    step = m if is_traced(x) else max(1, values_at_once(_VALUES_AT_ONCE, x) // n)
    if step >= m:
        return run(spectra, task, options)
    runs = (slice(first, min(first + step, m)) for first in range(0, m, step))
    parts = [run(spectra.rows(some), task, options) for some in runs]
    return Outcome(*map(namespace(x).concat, zip(*(part.present() for part in parts), strict=True)))


def _fit_rows(spectra: OrderedSpectra, task: Task, options: FitOptions) -> Outcome:
    x, places, excluded, weights = spectra
    xp, missing = namespace(x), ~namespace(x).isfinite(x)
    included = None if excluded is None else ~excluded
    if options.omits_missing or weights is not None:
        lost = missing if options.omits_missing else missing & (weights == 0)
        included = ~lost if included is None else included & ~lost
    y, parts = xp.where(missing, 0.0, options.sign * x), []
    for piece in pieces_between(options.breaks, x.shape[1]):
        own, h = (None if v is None else v[:, piece] for v in (included, weights))
        cuts = tuple([i - piece.start for i in options.segments if piece.start < i < piece.stop])
        found = _fit_piece(OrderedSpectra(y[:, piece], places[piece], None, h), own, task, cuts)
        failed = xp.any(missing[:, piece] if own is None else missing[:, piece] & own, axis=-1)
        if own is not None:
            failed = failed | (xp.count_nonzero(own, axis=-1) < LEAST_CHANNELS)
        failed = failed | ~xp.all(xp.isfinite(found.baselines), axis=-1)
        baselines = xp.where(failed[:, None], math.nan, options.sign * found.baselines)
        parts.append(found._replace(baselines=baselines, converged=found.converged & ~failed))
    corners = [part.weights for part in parts if part.weights is not None]
    return Outcome(
        xp.concat([part.baselines for part in parts], axis=-1),
        reduce(xp.maximum, [part.passes for part in parts]),
        reduce(and_, [part.converged for part in parts]),
        xp.concat(corners, axis=-1) if corners else None,
    )


def _fit_piece(
    piece: OrderedSpectra, included: Array | None, task: Task, segments: tuple[int, ...]
) -> Outcome:
    y, places, _, weights = piece
    if isinstance(task, Polynomial):
        return polynomial.fit(y, included, weights, places, task)
    xp, span = namespace(y), gaps.span_of(y, included)
    y, once = gaps.bridged(y, included, places), xp.ones_like(y[:, 0], dtype=xp.int32)
    if isinstance(task, Snip):
        return Outcome(windows.clip(y, span, task), once, once > 0)
    if isinstance(task, Opening):
        return Outcome(windows.opening(y, span, task), once, once > 0)
    y = _smoothed(y, span, task)
    corners = hull.corners(y, included, places, segments)
    flags = xp.astype(corners, y.dtype) if task.keeps_corners else None
    return Outcome(gaps.bridged(y, corners, places), once, once > 0, flags)


def _smoothed(y: Array, span: gaps.Span, task: Hull) -> Array:
    margin = task.smoothing
    if margin == 0:
        return y
    padded = windows.extended(y, span, 0 * span.first + margin, margin)
    return windows.averaged(padded, gaps.span_of(padded, None), margin)[:, margin:-margin]
