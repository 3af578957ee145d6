"""How far a spectrum is from those of the calibration: along their components, and off them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._base.arrays import namespace, to_numpy
from ..._base.arrays.operations import matmul, vecdot
from ..._base.arrays.transfer import move_to, taken
from ..._base.protocols import Array
from ..._mathematics.linalg import magnitude
from .folds import FoldedTargets

_MOST_COMPONENTS = 10
#: Of the logarithm of a distance, among held-out spectra.
_DEVIATIONS = 3.5
#: Smaller distances than this share of the spectra's size may be the rounding of float32.
_ROUNDING = 1e-6


class Novelty(NamedTuple):
    mean: np.ndarray  # (n,)
    loadings: np.ndarray  # (k, n)
    deviations: np.ndarray  # (k,), of the scores
    unit: np.ndarray  # (), of the spectra; `deviations` and the second limit count in it
    limits: np.ndarray  # (2,): of Mahalanobis's distance, and of the residual

    def distance(self, x: Array) -> Array:
        """The larger of the two distances, each over its limit."""
        return namespace(x).max(self._distances(x) / move_to(self.limits, x), axis=1)

    def is_foreign(self, x: Array, distance: Array) -> Array:
        """Whether each is grossly outside, as spectra in another unit or another order are.

        The limits cannot tell: they are tight in some directions, and hold a blank in others.
        """
        xp, mean = namespace(x), self.mean / self.unit
        scaled, size = x / float(self.unit), np.linalg.norm(mean)
        spread = np.hypot(np.linalg.norm(self.deviations), self.limits[1])
        away, residual = _length(scaled - move_to(mean, x)), self._distances(x)[:, 1]
        is_far = (away > float(max(5 * spread, size / 2))) | (
            residual > float(max(2 * spread, size / 5))
        )
        is_mirrored = (distance > 1) & (distance > 1.25 * self.distance(xp.flip(x, axis=1)))
        foreign: Array = is_far | is_mirrored
        # Reflectance is absorbance upside down. That shows if all spectra have the mean's shape.
        shape = mean - mean.mean()
        if 2 * np.linalg.norm(self.deviations * (self.loadings @ shape)) < shape @ shape:
            own = scaled - xp.mean(scaled, axis=1, keepdims=True)
            likeness = vecdot(own, move_to(shape / np.linalg.norm(shape), x))
            foreign = foreign | (likeness < -0.5 * _length(own))
        return foreign

    def _distances(self, x: Array) -> Array:
        xp, loadings = namespace(x), move_to(self.loadings, x)
        x = (x - move_to(self.mean, x)) / float(self.unit)
        scores = matmul(x, loadings.T)
        parts = scores / move_to(self.deviations, x), x - matmul(scores, loadings)
        return xp.stack([_length(part) for part in parts], axis=1)


def _length(rows: Array) -> Array:
    return namespace(rows).sqrt(vecdot(rows, rows))


def novelty_of(x: Array, problem: FoldedTargets) -> Novelty:
    """The limits come from spectra that the components have not seen, as new ones will be."""
    count = max(1, min(_MOST_COMPONENTS, np.unique(problem.groups).size // 4, x.shape[1] // 2))
    unit = to_numpy(magnitude(x)).reshape(())

    def rows(flags: np.ndarray) -> Array:
        return taken(x, problem.rows[flags], 0)

    held_out = [
        _components(rows(problem.folds != fold), count, unit)._distances(
            rows(problem.folds == fold)
        )
        for fold in range(problem.fold_count)
    ]
    distances = np.concatenate([to_numpy(part) for part in held_out])
    logarithms = np.log(np.maximum(distances, [1.0, _ROUNDING * np.sqrt(x.shape[1])]))
    # The upper half gives the spread, by quantiles that a few bad spectra do not move.
    middle, one_deviation, most = np.quantile(logarithms, [0.5, 0.841, 0.95], axis=0)
    limits = np.exp(np.maximum(middle + _DEVIATIONS * (one_deviation - middle), most + 0.1))
    return _components(rows(problem.folds >= 0), count, unit)._replace(limits=limits)


def _components(x: Array, count: int, unit: np.ndarray) -> Novelty:
    xp, (m, n), x = namespace(x), x.shape, x / float(unit)
    mean = xp.mean(x, axis=0)
    x = x - mean
    values, vectors = xp.linalg.eigh(matmul(x, x.T) if m <= n else matmul(x.T, x))
    leading = vectors[:, -min(count, m) :].T
    loadings = to_numpy(matmul(leading, x) if m <= n else leading)
    squares = to_numpy(values)[-loadings.shape[0] :]
    floor = _ROUNDING**2 * m * n
    lengths = np.where(squares > floor, np.linalg.norm(loadings, axis=1), np.inf)
    deviations = np.sqrt(np.maximum(squares, floor) / max(m - 1, 1))
    return Novelty(to_numpy(mean) * unit, loadings / lengths[:, None], deviations, unit, np.ones(2))
