"""From the regressions of a column for each class to the probability of each class.

Their predictions are called scores here. To take the largest would nearly never give a class that
lies between two others. A linear discriminant of the scores does, but it needs more rows. So the
log odds are a sum of the two, with the two factors that suit held-out rows best.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.arrays import namespace
from ..._base.arrays.operations import matmul
from ..._base.arrays.transfer import move_to
from ..._base.protocols import Array
from .target import Suspect, Target, is_clear_gain

#: A row is suspect if it was given another class with this probability.
_SURE = 0.95
#: The scores' covariance is drawn towards a sphere, as if by so many rows.
_ROUND_ROWS = 8.0
#: So many rows count as being of any class. Else classes that never overlap would seem certain.
_DOUBTFUL_ROWS = 0.3


class Classifier(NamedTuple):
    """It goes with a `Target` for each class."""

    name: str
    labels: tuple[Hashable, ...]
    weights: np.ndarray  # (classes + 1, classes): from the scores and a 1 to the log odds
    held_out: np.ndarray  # (rows, classes) probabilities, by weights that never saw the row's fold
    suspects: tuple[Suspect, ...] = ()

    @property
    def classes(self) -> np.ndarray:
        """Numbers and booleans keep their type. Anything else is held as objects."""
        if {type(label) for label in self.labels} in ({int}, {float}, {bool}):
            return np.array(self.labels)
        return np.fromiter(self.labels, object)

    def probabilities(self, scores: Array) -> Array:
        return _probabilities(scores, self.weights)

    def likeliest(self, probabilities: np.ndarray) -> np.ndarray:
        """The labels, with None where the probabilities are NaN."""
        codes = np.where(np.isnan(probabilities[..., 0]), -1, probabilities.argmax(axis=-1))
        labels = np.fromiter([*self.labels, None], object) if (codes < 0).any() else self.classes
        return labels[codes]

    def is_surely_wrong(self, targets: Sequence[Target]) -> np.ndarray:
        return np.asarray(np.max(self.held_out * (1 - _truth(targets)), axis=1) > _SURE)

    def beats_guessing(self, targets: Sequence[Target]) -> bool:
        """By the probabilities, which also serve where one class is rare, or by the labels."""
        truth, codes, groups = _truth(targets), codes_of(targets), targets[0].groups
        ours, usual = (np.linalg.norm(v - truth, axis=1) for v in (self.held_out, truth.mean(0)))
        guesses = self.held_out.argmax(axis=1), np.bincount(codes).argmax()
        is_wrong, is_rare = (1.0 * (guess != codes) for guess in guesses)
        # Held-out scores of mere noise tend to point the wrong way, which a discriminant can use.
        scores = _scores(targets) * np.reshape(targets[0].trust, (-1, 1))
        scores, truth = scores - scores.mean(axis=0), truth - truth.mean(axis=0)
        chance = np.linalg.norm(scores) * np.linalg.norm(truth) / np.sqrt(truth.size - codes.size)
        return bool(np.sum(scores * truth) > 2 * chance) and (
            is_clear_gain(ours, usual, groups) or is_clear_gain(is_wrong, is_rare, groups)
        )


def _scores(targets: Sequence[Target]) -> np.ndarray:
    return np.stack([target.held_out for target in targets], axis=1)


def _truth(targets: Sequence[Target]) -> np.ndarray:
    return np.stack([target.measured for target in targets], axis=1)


def codes_of(targets: Sequence[Target]) -> np.ndarray:
    """Each row's own class, as a place among the labels."""
    return np.asarray(_truth(targets).argmax(axis=1))


def log_odds(scores: Array, weights: np.ndarray) -> Array:
    own = move_to(weights, scores)
    return matmul(scores, own[:-1, :]) + own[-1, :]


def _probabilities(scores: Array, weights: np.ndarray) -> Array:
    xp, odds = namespace(scores), log_odds(scores, weights)
    odds = xp.exp(odds - xp.max(odds, axis=1, keepdims=True))
    return odds / xp.sum(odds, axis=1, keepdims=True)


def classifier_of(
    name: str, labels: tuple[Hashable, ...], targets: Sequence[Target], folds: np.ndarray
) -> Classifier:
    """Fitted on held-out scores, since those of new spectra will be like them."""
    scores, truth = _scores(targets), _truth(targets)
    # A wild spectrum may score anything, and would be all that the discriminant sees.
    is_sound = np.ones(folds.size) * targets[0].trust == 1
    held_out = np.empty_like(scores)
    for out in folds == np.unique(folds)[:, None]:
        own = ~out & is_sound
        held_out[out] = _probabilities(scores[out], _weights(scores[own], truth[own], folds[own]))
    weights = _weights(scores[is_sound], truth[is_sound], folds[is_sound])
    return Classifier(name, labels, weights, held_out)


def _weights(scores: np.ndarray, truth: np.ndarray, folds: np.ndarray) -> np.ndarray:
    from scipy.optimize import minimize
    from scipy.special import log_softmax

    k, discriminated = scores.shape[1], np.empty_like(scores)
    is_fair = np.empty(folds.size, bool)  # no discriminant can give a class that it never saw
    for out in folds == np.unique(folds)[:, None]:
        discriminated[out] = log_odds(scores[out], _discriminant(scores[~out], truth[~out]))
        is_fair[out] = truth[out] @ truth[~out].sum(axis=0) > 0
    is_fair |= not is_fair.any()
    both, m = np.stack([scores, discriminated])[:, is_fair], is_fair.sum()
    both -= both.mean(axis=2, keepdims=True)
    sizes = np.sqrt(np.mean(both**2, axis=(1, 2))) + 1e-6
    both /= sizes[:, None, None]
    wanted = (m * truth[is_fair] + _DOUBTFUL_ROWS / k) / (m + _DOUBTFUL_ROWS)

    def loss(factors: np.ndarray) -> tuple[float, np.ndarray]:
        logarithms = log_softmax(np.tensordot(factors, both, 1), axis=1)
        return -np.sum(wanted * logarithms), np.tensordot(both, np.exp(logarithms) - wanted)

    factors = minimize(loss, [0.5, 0.5], jac=True, bounds=[(1e-6, None)] * 2, tol=1e-12).x / sizes
    return np.asarray(factors[0] * np.eye(k + 1, k) + factors[1] * _discriminant(scores, truth))


def _discriminant(scores: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Weights for normal scores with one covariance. A class without rows lies where it should."""
    (m, k), counts = scores.shape, truth.sum(axis=0)
    means = np.where(
        counts[:, None] > 0, truth.T @ scores / np.maximum(counts, 1)[:, None], np.eye(k)
    )
    within = scores - truth @ means
    covariance = within.T @ within / max(m - k, 1)
    sphere = (np.trace(covariance) / (k - 1) + 1e-6) * np.eye(k)
    covariance = (m * covariance + _ROUND_ROWS * sphere) / (m + _ROUND_ROWS)
    centre = means.mean(axis=0)
    slopes = np.linalg.solve(covariance, (means - centre).T)
    return np.vstack(
        [slopes, np.log(counts + 0.5) - np.sum((means + centre).T * slopes, axis=0) / 2]
    )
