"""From the scores of all treatments to one predictor for each target."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._steps.step import uses_analytes
from .folds import FoldedTargets
from .regressions import shares
from .scoring import BEST_PLS, PLS, RIDGE, Scored
from .target import Member, Target

#: A treatment with less weight is dropped, and then costs nothing in a prediction.
_LEAST_WEIGHT = 1e-3


def blended(
    name: str,
    column: int,
    problem: FoldedTargets,
    found: Sequence[Scored],
    rows: np.ndarray,
    only: bool,
) -> Target:
    """The first treatment is none. If `only`, the last is used alone, with one count of PLS."""
    weights = np.zeros((len(found), 3, 1 + problem.fold_count))
    if only:
        weights[-1, BEST_PLS] = 1
    else:
        log_weights = np.array([scored.log_weights[..., column] for scored in found])
        # Beforehand, that the analytes help is as likely as that they do not.
        kinds = np.array([uses_analytes(scored.treatment) for scored in found], int)
        log_weights -= np.log(np.bincount(kinds)[kinds])[:, None, None]
        weights[:, [RIDGE, PLS]] = shares(log_weights[:, [RIDGE, PLS]], axis=0)[0]
        totals = weights.sum(axis=1, keepdims=True)
        weights *= totals >= _LEAST_WEIGHT * totals.sum(axis=0)
        weights /= weights.sum(axis=(0, 1))
    unit, y, final = problem.units[column], problem.y[:, column], weights[..., 0]
    each = np.array([scored.held_out[..., column] for scored in found])
    held_out = (each * weights[..., 1 + problem.folds]).sum(axis=(0, 1))
    trusted = np.asarray(problem.restrained(y[:, None]))
    means = np.array([trusted[problem.folds != fold].mean() for fold in range(problem.fold_count)])
    members = [
        Member(scored.treatment, float(mix.sum()), unit * (mix @ scored.coefficients[:, column]))
        for scored, mix in zip(found, final, strict=True)
        if mix.any()
    ]
    order = np.argsort(problem.rows)
    return Target(
        name,
        tuple(sorted(members, key=lambda member: -member.weight)),
        float(unit * np.sum(final * [scored.intercepts[:, column] for scored in found])),
        int(found[-1].components[column]) if only else 0,
        rows[problem.rows[order]],
        problem.groups[order],
        unit * y[order],
        unit * held_out[order],
        unit * np.stack([each[0, BEST_PLS], means[problem.folds]])[:, order],
        problem.trust[order],
    )
