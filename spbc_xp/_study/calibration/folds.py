"""The rows of a cross-validation, and the training sets that its folds make. All on the host."""

from __future__ import annotations

from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..._base.arrays import namespace
from ..._base.arrays.operations import matmul
from ..._base.arrays.transfer import move_to
from ..._base.protocols import Array
from ..._mathematics.linalg import magnitude
from ..._methods.stage import TrainingRows
from ..splits import partition, stratified

FOLDS = 5


class FoldedTargets(NamedTuple):
    """Targets that are known in the same rows. The rows are sorted by fold, and then by sample."""

    rows: np.ndarray  # indices into the spectra
    y: np.ndarray  # (rows, targets), in `units`, so that its squares cannot overflow
    groups: np.ndarray
    folds: np.ndarray  # from 0
    samples: np.ndarray  # rising codes; replicates share their group and their targets
    trust: np.ndarray  # from 0 to 1: how much of a row's error counts
    units: np.ndarray
    components: int  # the most that PLS may take
    seed: int

    @property
    def fold_count(self) -> int:
        return int(self.folds[-1]) + 1

    @property
    def slices(self) -> list[slice]:
        edges = np.searchsorted(self.folds, np.arange(self.fold_count + 1)).tolist()
        return list(map(slice, edges[:-1], edges[1:]))

    @property
    def sample_starts(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.samples, prepend=-1))

    @property
    def training(self) -> TrainingRows:
        y = self.y * self.units
        given = y[:, 0] if y.shape[1] == 1 else y
        return TrainingRows(self.rows, given, self.groups, self.components, self.seed)

    def subset(self, kept: np.ndarray) -> FoldedTargets:
        folds = np.unique(self.folds[kept], return_inverse=True)[1]
        rows, y, groups, samples = (v[kept] for v in (self.rows, self.y, self.groups, self.samples))
        return self._replace(
            rows=rows, y=y, groups=groups, folds=folds, samples=samples, trust=self.trust[kept]
        )

    def restrained(self, values: Array) -> Array:
        """(…, rows, any) features or targets, each row drawn towards the mean of its fold.

        For a linear model that multiplies the row's error by its trust, as a weight would. Yet
        the regressions need know of no weights, and no fold learns anything of another.
        """
        if not (doubtful := np.flatnonzero(self.trust < 1).tolist()):
            return values
        weights = (self.folds == np.arange(self.fold_count)[:, None]) * self.trust**2
        # A fold that has only doubtful rows borrows its mean.
        weights += (weights.max(axis=1, keepdims=True) < 0.25) * self.trust**2
        means = matmul(move_to(weights / weights.sum(axis=1, keepdims=True), values), values)
        pieces, start = list[Array](), 0
        for row in doubtful:
            trust, fold = float(self.trust[row]), int(self.folds[row])
            drawn = trust * values[..., row, :] + (1 - trust) * means[..., fold, :]
            pieces += [values[..., start:row, :], drawn[..., None, :]]
            start = row + 1
        rest = [values[..., start:, :]] if start < self.rows.size else []
        return namespace(values).concat(pieces + rest, axis=-2)


def in_folds(
    rows: np.ndarray,
    y: np.ndarray,
    groups: np.ndarray,
    max_components: int,
    seed: int,
    classes: np.ndarray | None = None,
    trust: np.ndarray | None = None,
) -> FoldedTargets:
    """All arrays have an entry for each of the `rows`."""
    count, rng = min(FOLDS, np.unique(groups).size), np.random.default_rng(seed)
    if classes is None:
        folds = partition(groups, (1 / count,) * count, 1, rng)[0]
    else:
        folds = stratified(groups, classes, count, rng)
    trust = np.ones(rows.size) if trust is None else trust
    samples = np.unique(np.column_stack([folds, groups, y]), axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(samples, kind="stable")
    innermost = rows.size * (count - 2) // count
    components = max(1, min(max_components, innermost - 1))
    units = np.asarray(magnitude(y, axis=0))[0]
    rows, y, groups, folds, samples = (v[order] for v in (rows, y / units, groups, folds, samples))
    return FoldedTargets(rows, y, groups, folds, samples, trust[order], units, components, seed)


class TrainingSets(NamedTuple):
    """Training sets: all folds, then all but each one, and, if nested, then all but each two.

    A model's choices are made by holding out each of its own folds in turn. The models that are
    themselves cross-validated thus share their inner sets in pairs.
    """

    members: np.ndarray  # (sets, folds) flags
    omitting: np.ndarray  # (folds, models): the set that tests this fold for this model, or -1

    @property
    def models(self) -> int:
        """The first sets. Each makes a model: the final one, then one for each held-out fold."""
        return int(self.omitting.shape[1])


def training_sets(folds: int, nested: bool) -> TrainingSets:
    pairs = list(combinations(range(folds), 2)) if nested else []
    omitted = [(), *((f,) for f in range(folds)), *pairs]
    omitting = np.full((folds, 1 + folds * nested), -1)
    omitting[:, 0] = 1 + np.arange(folds)
    for place, (f, g) in enumerate(pairs, 1 + folds):
        omitting[f, 1 + g] = omitting[g, 1 + f] = place
    return TrainingSets(
        np.array([[f not in left for f in range(folds)] for left in omitted]), omitting
    )
