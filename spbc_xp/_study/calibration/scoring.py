"""Running the regressions on every treatment, and keeping only what the blend needs."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.arrays import namespace, to_numpy
from ..._base.arrays.devices import values_at_once
from ..._base.arrays.operations import matmul
from ..._base.arrays.transfer import move_to, taken
from ..._base.protocols import Array
from ..._methods.stage import Stage
from ..._steps.running import Learner, features_of
from ..._steps.step import Steps, learns, text_of
from . import regressions
from .folds import FoldedTargets, training_sets
from .products import each_times, products_of
from .threads import side_by_side, threads_for

#: The regressions, in the order of every first axis here.
RIDGE, PLS, BEST_PLS = range(3)
_VALUES_AT_ONCE = 2**20


class Scored(NamedTuple):
    """One treatment's three regressions for one problem, on the host."""

    treatment: Steps  # as fitted on all rows
    log_weights: np.ndarray  # (3, 1 + folds, t): of the final model, and without each fold
    held_out: np.ndarray  # (3, m, t): each row as predicted without its fold
    coefficients: np.ndarray  # (3, t, n), like the next for the final model
    intercepts: np.ndarray  # (3, t)
    components: np.ndarray  # (t,), of BEST_PLS


class _Models(NamedTuple):
    log_weights: np.ndarray  # (b, 3, models, t)
    coefficients: Array  # (b, 3, models, t, n)
    intercepts: Array  # (b, 3, models, t)
    components: np.ndarray  # (b, t)

    def predictions(self, model: int, x: Array) -> np.ndarray:
        """(b, 3, rows, t)."""
        w, intercepts = self.coefficients[:, :, model, ...], self.intercepts[:, :, model, None, :]
        return to_numpy(each_times(w, x.mT).mT + intercepts)

    def scored(self, i: int, treatment: Steps, held_out: np.ndarray) -> Scored:
        w, intercepts = self.coefficients[i, :, 0, ...], self.intercepts[i, :, 0, :]
        final = np.array(to_numpy(w)), to_numpy(intercepts)
        return Scored(treatment, self.log_weights[i], held_out, *final, self.components[i])


def scores(
    treatments: Sequence[Steps],
    stage: Stage,
    problems: Sequence[FoldedTargets],
    advance: Callable[[int], object],
) -> list[list[Scored]]:
    """For each problem, in the order of the treatments. `advance` hears of each that is done."""
    found: list[dict[int, Scored]] = [{} for _ in problems]
    fixed = [i for i, treatment in enumerate(treatments) if not learns(treatment)]
    targets = max(problem.y.shape[1] for problem in problems)
    is_alone = len(problems) == 1  # then its rows are put in order once, and not for each treatment
    spectra = stage.rows(problems[0].rows) if is_alone else stage

    def score(batch: tuple[list[int], Array]) -> int:
        places, x = batch
        for results, problem in zip(found, problems, strict=True):
            own = x if is_alone else taken(x, problem.rows, 1)
            models = _fitted(own, problem, nested=True)
            parts = [
                models.predictions(1 + fold, own[:, rows, :])
                for fold, rows in enumerate(problem.slices)
            ]
            for i, held_out in enumerate(np.concatenate(parts, axis=2)):
                results[fixed[places[i]]] = models.scored(i, treatments[fixed[places[i]]], held_out)
        return len(places)

    batches = _batches([treatments[i] for i in fixed], spectra, targets)
    with threads_for(stage.x) as threads:
        for count in side_by_side(score, batches, threads):
            advance(count)
        for place in sorted(set(range(len(treatments))) - set(fixed)):
            learner = Learner(treatments[place], stage)
            for results, problem in zip(found, problems, strict=True):
                results[place] = _learned(learner, problem)
            advance(1)
    return [[results[place] for place in range(len(treatments))] for results in found]


def _batches(
    treatments: Sequence[Steps], stage: Stage, targets: int
) -> Iterator[tuple[list[int], Array]]:
    """Treatments of one width, stacked. The size also allows for the paths of PLS."""
    xp, (m, n) = namespace(stage.x), stage.x.shape
    most = values_at_once(_VALUES_AT_ONCE, stage.x) // max(m * n, 640 * targets * min(m, n))
    most = math.ceil(len(treatments) / math.ceil(len(treatments) / max(most, 1)))  # all alike
    waiting: dict[int, Array] = {}
    for count, (place, x) in enumerate(features_of(treatments, stage), 1):
        if waiting and x.shape != next(iter(waiting.values())).shape:
            yield list(waiting), xp.stack(list(waiting.values()))
            waiting = {}
        waiting[place] = _finite(x, treatments[place])
        if len(waiting) >= most or count == len(treatments):
            yield (
                list(waiting),
                x[None, ...] if len(waiting) == 1 else xp.stack([*waiting.values()]),
            )
            waiting = {}


def _finite(x: Array, treatment: Steps) -> Array:
    if not bool(namespace(x).all(namespace(x).isfinite(x))):
        raise ValueError(
            f"{text_of(treatment)} overflows on these spectra: give X units nearer to 1"
        )
    return x


def _learned(learner: Learner, problem: FoldedTargets) -> Scored:
    """The treatment is fitted anew without each fold."""

    def fitted(part: FoldedTargets) -> tuple[Steps, Array, _Models]:
        treatment, x = learner.fit_transform(part.training)
        x = _finite(x, treatment)[None, ...]
        return treatment, x, _fitted(taken(x, part.rows, 1), part, nested=False)

    log_weights, held_out = [], []
    for fold, rows in enumerate(problem.slices):
        _, x, models = fitted(problem.subset(problem.folds != fold))
        log_weights.append(models.log_weights)
        held_out.append(models.predictions(0, taken(x, problem.rows[rows], 1))[0])
    treatment, _, models = fitted(problem)
    models = models._replace(log_weights=np.concatenate([models.log_weights, *log_weights], axis=2))
    return models.scored(0, treatment, np.concatenate(held_out, axis=1))


def _fitted(x: Array, problem: FoldedTargets, nested: bool) -> _Models:
    xp, sets = namespace(x), training_sets(problem.fold_count, nested)
    x = problem.restrained(x)
    problem = problem._replace(y=np.asarray(problem.restrained(problem.y)))
    for_pls = for_ridge = products_of(x, problem, sets)
    starts = problem.sample_starts
    # Replicates share their laboratory error. A likelihood would conclude that there is none,
    # and, given channels enough, fit every sample exactly.
    if starts.size < x.shape[1] and starts.size <= x.shape[2]:
        by_sample = problem.subset(starts)._replace(
            y=np.asarray(_means(problem.y[None], starts)[0])
        )
        for_ridge = products_of(_means(x, starts), by_sample, sets)
    found = regressions.ridge(for_ridge), *regressions.pls(for_pls)
    parts = [(for_ridge, found[:PLS]), (for_pls, found[PLS:])]
    linear = [
        products.linear_model(xp.stack([fit.solutions for fit in fits], axis=1))
        for products, fits in ([(for_pls, found)] if for_ridge is for_pls else parts)
    ]
    w, intercepts = (xp.concat(list(each), axis=1) for each in zip(*linear, strict=True))
    components = found[BEST_PLS].components
    assert components is not None
    log_weights = np.stack([fit.log_weights for fit in found], axis=1)
    return _Models(log_weights, w, intercepts, components[:, 0])


def _means(x: Array, starts: np.ndarray) -> Array:
    """Of the runs of rows that begin at `starts`."""
    sizes = np.diff(starts, append=x.shape[1])
    is_in = np.repeat(np.arange(starts.size), sizes) == np.arange(starts.size)[:, None]
    return matmul(move_to(is_in / sizes[:, None], x), x)
