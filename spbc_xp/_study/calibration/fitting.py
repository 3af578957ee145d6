"""Fitting every target, again if need be, until no single row decides."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._base.arrays import to_numpy
from ..._base.arrays.transfer import taken
from ..._methods.stage import Stage
from ..._steps.step import Steps
from ..samples import Samples
from .blend import blended
from .classifier import Classifier, classifier_of
from .folds import FoldedTargets, in_folds
from .novelty import Novelty, novelty_of
from .scoring import scores
from .suspects import CLASS, SPECTRUM, Remoteness, misses_in, named, suspects_of, trust_in_values
from .target import Target

if TYPE_CHECKING:
    from tqdm import tqdm

_TARGETS_AT_ONCE = 16
_MOST_ROUNDS = 4


class Fitting(NamedTuple):
    """What stays the same in every round."""

    data: Samples
    stage: Stage
    groups: np.ndarray
    max_components: int
    seed: int
    only: bool  # whether the last treatment is used alone

    def rows_of(self, column: int) -> np.ndarray:
        return np.flatnonzero(~np.isnan(self.data.y[:, column]))

    @property
    def classes(self) -> np.ndarray | None:
        return None if self.data.classes is None else self.data.classes.known_codes

    def folded(
        self, rows: np.ndarray, y: np.ndarray, trust: np.ndarray | None = None
    ) -> FoldedTargets:
        classes = None if self.classes is None else self.classes[rows]
        return in_folds(rows, y, self.groups[rows], self.max_components, self.seed, classes, trust)

    def remoteness(self) -> list[Remoteness]:
        """Of the spectra of each target."""
        by_rows: dict[bytes, Remoteness] = {}
        found, classes = [], self.classes
        for column, y in enumerate(self.data.y.T):
            rows = self.rows_of(column)
            if (key := rows.tobytes()) not in by_rows:
                x = self.stage.features
                x = x if rows.size == y.size else taken(x, rows, 0)
                by_rows[key] = Remoteness.of(x, self.groups[rows])
            own = by_rows[key]
            found.append(
                own.given_values(y[rows]) if classes is None else own.given_classes(classes)
            )
        return found

    def targets(
        self, banks: Sequence[Sequence[Steps]], spectra: Sequence[Remoteness], bar: tqdm
    ) -> tuple[Target, ...]:
        """By the last bank. A small one ahead of it finds most bad rows at little cost."""
        by_spectrum = [own.trust for own in spectra]
        by_error = [trust_in_values(y[~np.isnan(y)]) for y in self.data.y.T]
        found: dict[int, Target] = {}
        for bank in banks:
            waiting = list(range(len(spectra)))
            for turn in range(_MOST_ROUNDS):
                bar.total += len(bank) * (turn > 0)
                trust = {j: by_spectrum[j] * by_error[j] for j in waiting}
                found |= self._round(bank, trust, bar)
                if self.classes is not None:  # a wrong label is wrong by 1 at the most
                    break
                for j in list(waiting):
                    misses = misses_in(found[j]).after(by_spectrum[j])
                    if misses.confirm(by_error[j]):
                        waiting.remove(j)
                    by_error[j] = misses.revised(by_error[j])
                if not waiting:
                    break
        return tuple(found[j] for j in range(len(spectra)))

    def judged(
        self, targets: tuple[Target, ...], spectra: Sequence[Remoteness], everything: FoldedTargets
    ) -> tuple[tuple[Target, ...], Classifier | None]:
        """With their suspects. Those of classes belong to the classifier."""
        classes, names = self.data.classes, self.data.row_names
        if classes is None:
            pairs = zip(targets, spectra, strict=True)
            return tuple(t._replace(suspects=suspects_of(t, own, names)) for t, own in pairs), None
        folds = everything.folds[np.argsort(everything.rows)]
        found = classifier_of(classes.name, classes.labels, targets, folds)
        wrong = named(targets[0].rows, found.is_surely_wrong(targets), spectra[0], CLASS, names)
        return tuple(t._replace(suspects=()) for t in targets), found._replace(suspects=wrong)

    def novelty(self, everything: FoldedTargets, judged: Sequence[Target | Classifier]) -> Novelty:
        """Without the suspect spectra, which would make others like them seem usual."""
        wild = [s.row for each in judged for s in each.suspects or () if s.reason == SPECTRUM]
        sound = everything.subset(~np.isin(to_numpy(self.data.kept)[everything.rows], wild))
        is_enough = np.unique(sound.folds).size > 1
        return novelty_of(self.stage.features, sound if is_enough else everything, self.classes)

    def _round(
        self, bank: Sequence[Steps], trust: Mapping[int, np.ndarray], bar: tqdm
    ) -> dict[int, Target]:
        """Targets that have the same rows, and the same trust in them, are solved together."""
        alike: dict[bytes, list[int]] = {}
        for j, own in trust.items():
            alike.setdefault(self.rows_of(j).tobytes() + own.tobytes(), []).append(j)
        batches = [
            same[first : first + _TARGETS_AT_ONCE]
            for same in alike.values()
            for first in range(0, len(same), _TARGETS_AT_ONCE)
        ]
        problems = [
            self.folded(rows := self.rows_of(js[0]), self.data.y[rows][:, js], trust[js[0]])
            for js in batches
        ]
        found, kept = scores(bank, self.stage, problems, bar.update), to_numpy(self.data.kept)
        return {
            j: blended(self.data.names[j], column, problem, scored, kept, self.only)
            for js, problem, scored in zip(batches, problems, found, strict=True)
            for column, j in enumerate(js)
        }
