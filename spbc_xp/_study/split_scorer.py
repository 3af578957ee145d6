"""Running one treatment of the spectra through every split."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from .._base.arrays import namespace, to_numpy
from .._base.arrays.devices import values_at_once
from .._base.arrays.operations import zeros
from .._base.arrays.transfer import move_to
from .._base.frameworks.loops import compiled
from .._base.protocols import Array
from .._mathematics.linalg import magnitude
from .._methods.catalogue import parts_of
from .._methods.stage import Stage, TrainingRows
from .._steps.running import Learner, arguments, features_of
from .._steps.step import Step, Steps, learns
from . import pls
from .estimate import filled
from .splits import CALIBRATION, TUNING, VALIDATION


@dataclass
class SplitScorer:
    stage: Stage
    y: np.ndarray  # on the host, like the next two
    parts: np.ndarray  # (splits, m)
    groups: np.ndarray
    max_components: int
    seed: int

    def scores(self, treatments: Sequence[Steps], advance: Callable[[int], None]) -> np.ndarray:
        """(treatments, splits, 4), for treatments that differ in one setting.

        `advance` hears of each batch of splits.
        """
        first = treatments[0]
        if len(first) == 1 and first[0].method.is_scheme and not first[0].analytes:
            return self._as_in_the_paper([steps[0] for steps in treatments], advance)
        if learns(first):
            learners = [Learner(treatment, self.stage) for treatment in treatments]

            def treat(split: int) -> Array:
                training = self._training(split)
                return _joined(
                    [learner.fit_transform(training)[1][None, ...] for learner in learners]
                )

            return self._by_split(treat, advance)
        found = dict(features_of(treatments, self.stage))
        x = _joined([found.pop(place)[None, ...] for place in range(len(treatments))])
        return self._same_for_all_splits(x, advance)

    def errors_of_the_mean(self) -> np.ndarray:
        """For each split, the RMSE of always guessing the mean of the calibration rows."""
        y = self.y / self._unit
        misses = (y[row == VALIDATION] - y[row == CALIBRATION].mean() for row in self.parts)
        return self._unit * np.sqrt([np.mean(miss**2) for miss in misses])

    def _training(self, split: int) -> TrainingRows:
        rows = np.flatnonzero(self.parts[split] == CALIBRATION)
        return TrainingRows(rows, self.y[rows], self.groups[rows], self.max_components, self.seed)

    def _as_in_the_paper(self, steps: list[Step], advance: Callable[[int], None]) -> np.ndarray:
        """A scheme fits its baselines on all rows, with their measured or estimated analytes."""
        x, a, method = self.stage.x, cast(Array, self.stage.analytes), steps[0].method
        options, parts = arguments(steps[0], self.stage), parts_of(steps[0].family)
        lams = [step.options.get("lam", options["lam"]) for step in steps]
        is_idle = parts.ignores_lam is not None and parts.ignores_lam(options, a.shape[1])
        options["lam"] = lams[:1] if is_idle else lams
        correct = functools.partial(method.function, x, **options)
        if method.estimates_analytes:
            refit = parts.refitter(x, self.estimates[0], options) if parts.refitter else correct
            found = self._by_split(lambda s: refit(self.estimates[s]).corrected, advance)
        else:
            found = self._same_for_all_splits(correct(a).corrected, advance)
        return np.broadcast_to(found, (len(steps), *found.shape[1:]))

    @functools.cached_property
    def estimates(self) -> list[Array]:
        """For each split, the analytes with every row outside the calibration set estimated."""
        x, a, tables = pls.compressed(self.stage.x), cast(Array, self.stage.analytes), []
        for split, parts in enumerate(self.parts):
            rng, known = np.random.default_rng([self.seed, split, 1]), parts == CALIBRATION
            settings = known, self.groups, self.max_components, rng
            columns = [filled(x, a[:, j], *settings) for j in range(a.shape[1])]
            tables.append(namespace(x).stack(columns, axis=1))
        return tables

    @functools.cached_property
    def _flags(self) -> list[Array]:
        flags = (self.parts == part for part in (CALIBRATION, TUNING, VALIDATION))
        return [move_to(rows, self.stage.x, namespace(self.stage.x).bool) for rows in flags]

    @property
    def _values_at_once(self) -> int:
        return values_at_once(pls.VALUES_AT_ONCE, self.stage.x)

    @functools.cached_property
    def _unit(self) -> float:
        """In which the squares of y cannot overflow."""
        return float(magnitude(self.y)[0])

    def _score(self, x: Array, calibration: Array, tuning: Array, validation: Array) -> np.ndarray:
        rows = int((self.parts == CALIBRATION).sum(axis=1).min())
        components = min(self.max_components, rows - 1, x.shape[-1])
        y = move_to(self.y / self._unit, x)
        predicted = pls.predictions(x, y, calibration, components)
        found = to_numpy(compiled(pls.score, x)(predicted, y, tuning, validation))
        return np.asarray(found * [1, 1, 1, self._unit])

    def _same_for_all_splits(self, x: Array, advance: Callable[[int], None]) -> np.ndarray:
        x, found = pls.compressed(x), []
        splits, m = self.parts.shape
        step = max(1, self._values_at_once // (x.shape[0] * m * self.max_components))
        for first in range(0, splits, step):
            last = min(first + step, splits)
            found.append(self._score(x, *(flags[None, first:last, :] for flags in self._flags)))
            advance(last - first)
        return np.concatenate(found, axis=1)

    def _by_split(
        self, treat: Callable[[int], Array], advance: Callable[[int], None]
    ) -> np.ndarray:
        xp, found, waiting = namespace(self.stage.x), [], []
        splits, m = self.parts.shape
        for split in range(splits):
            waiting.append(treat(split))
            lams, _, n = waiting[0].shape
            if split == splits - 1 or (len(waiting) + 1) * lams * m * n > self._values_at_once:
                rows = slice(split + 1 - len(waiting), split + 1)
                flags = (xp.tile(flags[rows, None, :], (lams, 1, 1)) for flags in self._flags)
                x = _joined([part[:, None, ...] for part in waiting], axis=1)
                x = xp.reshape(x, (-1, *x.shape[2:]))
                found.append(self._score(x, *flags).reshape(lams, len(waiting), 4))
                advance(len(waiting))
                waiting = []
        return np.concatenate(found, axis=1)


def _joined(parts: list[Array], axis: int = 0) -> Array:
    """A user's transformer may vary in width. Columns of zeros change no prediction."""
    xp, width = namespace(parts[0]), max(part.shape[-1] for part in parts)
    for i, part in enumerate(parts):
        if lacking := width - part.shape[-1]:
            parts[i] = xp.concat([part, zeros((*part.shape[:-1], lacking), part)], axis=-1)
    return parts[0] if len(parts) == 1 else xp.concat(parts, axis=axis)
