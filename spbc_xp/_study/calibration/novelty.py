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
#: A limit over the median distance, where too few spectra are at hand for more than that.
_ROOM = 2.5
#: Smaller distances than this share of the spectra's size may be the rounding of float32.
_ROUNDING = 1e-6


class Novelty(NamedTuple):
    mean: np.ndarray  # (n,)
    loadings: np.ndarray  # (k, n)
    deviations: np.ndarray  # (k,), of the scores
    unit: np.ndarray  # (), of the spectra; `deviations` and the second limit count in it
    limits: np.ndarray  # (2,): of Mahalanobis's distance, and of the residual
    reach: float = 0.0  # in that unit: how far from the mean the calibration's own spectra lie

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
        is_far = (away > float(max(5 * spread, size / 2, 1.5 * self.reach))) | (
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
        scores, residuals = self._parts(x)
        along = _length(scores / move_to(self.deviations, x))
        return namespace(x).stack([along, residuals], axis=1)

    def _parts(self, x: Array) -> tuple[Array, Array]:
        """The scores, and the length of what they leave."""
        loadings, x = move_to(self.loadings, x), (x - move_to(self.mean, x)) / float(self.unit)
        scores = matmul(x, loadings.T)
        return scores, _length(x - matmul(scores, loadings))

    def _reach(self, x: Array) -> float:
        return float(namespace(x).max(_length((x - move_to(self.mean, x)) / float(self.unit))))


def _length(rows: Array) -> Array:
    return namespace(rows).sqrt(vecdot(rows, rows))


def novelty_of(x: Array, problem: FoldedTargets, classes: np.ndarray | None = None) -> Novelty:
    """The limits come from spectra that the components have not seen, as new ones will be.

    `classes` has a code for each row of x. Even a rare class must lie within the limits.
    """

    def rows(flags: np.ndarray) -> Array:
        return taken(x, problem.rows[flags], 0)

    every = rows(problem.folds >= 0)
    count = _component_count(np.unique(problem.groups).size, x.shape[1])
    unit = to_numpy(magnitude(every)).reshape(())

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
    for code in () if classes is None else np.unique(own := classes[problem.rows]):
        limits = np.maximum(limits, 1.5 * np.median(distances[own == code], axis=0))
    found = _components(every, count, unit)
    return found._replace(limits=limits, reach=found._reach(every))


def recentred(novelty: Novelty, x: Array) -> Novelty:
    """For spectra like these few of another instrument. Itself, if they are usual."""
    xp, m = namespace(x), x.shape[0]
    if np.mean(to_numpy(novelty.distance(x)) > 1) <= 0.2:
        return novelty
    moved = novelty._replace(mean=np.array(to_numpy(xp.mean(x, axis=0))))
    # A new spectrum lies as far from this mean as each of these does from that of the others.
    usual = np.median(to_numpy(moved._distances(x)), axis=0) * m / (m - 1)
    limits = np.maximum(novelty.limits * np.sqrt(1 + 1 / m), _ROOM * usual)
    return moved._replace(limits=limits, reach=max(novelty.reach, moved._reach(x)))


def places_among(x: Array, groups: int, bulk: float) -> np.ndarray:
    """Each spectrum's scores and then its residual. For this share, each of the two is within 1.

    One that is wild takes a component for itself, on which the others hardly vary. So the scores
    are scaled by the spread of the bulk, and not by their deviation.
    """
    unit, least = to_numpy(magnitude(x)).reshape(()), _ROUNDING * np.sqrt(x.shape[1])
    found = _components(x, _component_count(groups, x.shape[1]), unit)
    scores, residuals = map(to_numpy, found._parts(x))
    scores = scores - np.median(scores, axis=0)
    scores /= np.maximum(np.quantile(np.abs(scores), bulk, axis=0), least)
    scores /= max(np.quantile(np.linalg.norm(scores, axis=1), bulk), 1)
    return np.column_stack([scores, residuals / max(np.quantile(residuals, bulk), least)])


def shape_distances(x: Array, bulk: float) -> np.ndarray:
    """From the usual shape, over that of this share. A blank may lie near in all but that."""
    xp, x = namespace(x), x / magnitude(x, axis=1)
    x = x - xp.mean(x, axis=1, keepdims=True)
    x = x / (_length(x)[:, None] + _ROUNDING)
    away = to_numpy(_length(x - xp.mean(x, axis=0)))
    return np.asarray(away / max(np.quantile(away, bulk), _ROUNDING))


def _component_count(groups: int, channels: int) -> int:
    return max(1, min(_MOST_COMPONENTS, groups // 4, channels // 2))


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
