"""Fitting the steps that learn from calibration rows."""

from __future__ import annotations

import copy
import functools
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from ..._base.arrays import namespace, to_numpy
from ..._base.arrays.transfer import move_to
from ..._base.protocols import Array
from ..._mathematics.linalg import magnitude
from ..._methods.catalogue import METHODS, SUPERVISED
from ..._methods.supervised.model import Model, on_host
from .applying import Stage, applied, arguments
from .steps import Step, Steps, TransformerLike


class TrainingRows(NamedTuple):
    """What may be learned from. All is on the host, with an entry for each of the `rows`."""

    rows: np.ndarray  # indices into the spectra
    y: np.ndarray
    groups: np.ndarray
    max_components: int
    seed: int


class Learner:
    """A treatment and its spectra. The steps before the first that learns are run only once."""

    def __init__(self, treatment: Steps, stage: Stage) -> None:
        count = next((i for i, step in enumerate(treatment) if step.learns), len(treatment))
        self._head, self._tail = treatment[:count], treatment[count:]
        self._stage = functools.reduce(lambda found, step: applied(step, found), self._head, stage)

    def fit_transform(self, training: TrainingRows) -> tuple[Steps, Array]:
        """The fitted treatment, and its features for all the spectra."""
        stage, steps = self._stage, list(self._head)
        for step in self._tail:
            step = _fitted(step, stage.rows(training.rows), training) if step.learns else step
            steps.append(step)
            if step.estimates_analytes:
                stage = _with_measured_rows(step, stage, training.rows)
            else:
                stage = applied(step, stage)
        return tuple(steps), stage.features


def _with_measured_rows(step: Step, stage: Stage, rows: np.ndarray) -> Stage:
    """The calibration rows keep their measured analytes."""
    measured = applied(replace(step, name=str(step.method)), stage).x
    xp = namespace(measured)
    is_measured = move_to(np.isin(np.arange(measured.shape[0]), rows), measured, xp.bool)
    return stage._replace(x=xp.where(is_measured[:, None], measured, applied(step, stage).x))


def _fitted(step: Step, stage: Stage, training: TrainingRows) -> Step:
    if step.own is not None:
        transformer = cast(TransformerLike, copy.deepcopy(step.own.code))
        transformer.fit(np.array(to_numpy(stage.features)), training.y.copy())
        return replace(step, own=step.own._replace(code=transformer))
    if step.name in ("msc", "emsc"):
        mean = namespace(stage.x).mean(stage.x, axis=0)
        return replace(step, arrays={"reference": to_numpy(mean)})
    if step.name == "covariate":
        return replace(step, arrays={"scale": to_numpy(_covariate_scale(stage))})
    method, options = METHODS[str(step.method)], arguments(step, stage.channels)
    if step.method not in SUPERVISED:
        return replace(step, arrays={"lam": to_numpy(method(stage.x, **options).lam)})
    step = replace(
        step, model=on_host(cast(Model, method(stage.x, stage.analytes, **options).model))
    )
    if not step.estimates_analytes:
        return step
    kept = {
        "spectra": stage.features,
        "analytes": stage.analytes,
        "groups": training.groups,
        "seed": training.seed,
        "max_components": training.max_components,
    }
    return replace(step, arrays={key: to_numpy(value) for key, value in kept.items()})


def _covariate_scale(stage: Stage) -> Array:
    """What makes each analyte vary as much as all of the spectra."""
    x, a = stage.features, cast(Array, stage.analytes)
    xp, x_unit, a_unit = namespace(x), magnitude(x)[0, :], magnitude(a, axis=0)[0, :]
    x, a = x / x_unit, a / a_unit
    total, own = (xp.mean((v - xp.mean(v, axis=0)) ** 2, axis=0) for v in (x, a))
    varies = own > float(xp.finfo(x.dtype).eps) ** 1.5 * xp.mean(a**2, axis=0)
    scale = xp.where(varies, xp.sqrt(xp.sum(total) / xp.where(varies, own, 1.0)), 0.0)
    return scale * (x_unit / a_unit)
