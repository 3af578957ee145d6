"""Ridge regression scored by marginal likelihood, and PLS scored by cross-validation.

Each gives a solution and a log weight for every treatment, model and target: (b, models, t).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._base.arrays import namespace, to_numpy
from ..._base.products import matmul, vecdot
from ..._base.protocols import Array
from ..._base.transfer import move_to
from .products import Products

#: Log likelihoods are divided by this. Neither regression is the truth, and without the division
#: one treatment would get all the weight.
TEMPERATURE = 4.0
_RIDGES = 36
_LEAST_RIDGE = 1e-9  # times the mean eigenvalue
_MOST_RIDGE = 10.0  # times their sum, which leaves little but the mean
_EPS, _TINY = float(np.finfo(float).eps), 1e-100


class Regression(NamedTuple):
    log_weights: np.ndarray
    solutions: Array
    components: np.ndarray | None = None


def shares(log_weights: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """The weights, with a sum of 1 along the axis, and the logarithm of the sum that they had."""
    most = log_weights.max(axis=axis, keepdims=True)
    weights = np.exp(log_weights - most)
    total = weights.sum(axis=axis, keepdims=True)
    return weights / total, np.squeeze(most + np.log(total), axis)


def ridge(products: Products) -> Regression:
    """The average over ridges. One decomposition serves them all, and every target."""
    log_weights, solutions = zip(
        *(_ridge(products, index) for index in range(products.sets.models)), strict=True
    )
    return Regression(np.stack(log_weights, axis=1), namespace(products.y).stack(solutions, axis=1))


def _ridge(products: Products, index: int) -> tuple[np.ndarray, Array]:
    matrix, sides = products.matrix(index)
    xp, freedom = namespace(matrix), max(int(products.sizes[index]) - 1, 1)
    values, vectors = xp.linalg.eigh(matrix)
    values, projected = xp.where(values > 0, values, 0.0), matmul(sides, vectors)
    grid = move_to(np.geomspace(_LEAST_RIDGE / freedom, _MOST_RIDGE, _RIDGES), matrix)
    # Spectra that do not vary leave only rounding, which must not be fitted.
    total = xp.sum(values, axis=1, keepdims=True) + 1e6 * _EPS * products.trace[:, None] + _TINY
    ridges = (total * grid)[:, None, :]
    shifted = values[..., None] + ridges
    misfit = matmul(projected**2, 1 / shifted)
    squares = vecdot(products.y[index, ...], products.y[index, ...])[:, None]
    if not products.is_by_rows:
        misfit = (squares - misfit) / ridges
    floor = (_EPS * squares + _TINY) / ridges
    log_determinant = xp.sum(xp.log(shifted / ridges), axis=1, keepdims=True)
    cost = freedom * xp.log(xp.maximum(misfit, floor) * ridges) + log_determinant
    weights, log_weight = shares(to_numpy(cost) / (-2 * TEMPERATURE), axis=-1)
    filters = matmul(move_to(weights, matrix), (1 / shifted).mT)
    return log_weight, products.padded(index, matmul(projected * filters, vectors.mT))


def pls(products: Products) -> tuple[Regression, Regression]:
    """The average over the counts of components, and the best count alone."""
    paths, problem, sets = _pls_paths(products), products.problem, products.sets
    errors = sum(_squared_errors(products, paths, fold) for fold in range(problem.fold_count))
    samples = sets.members[: sets.models] @ np.bincount(problem.folds[problem.sample_starts])
    scores = np.log(errors + _TINY) * (samples[:, None, None] / (-2 * TEMPERATURE))
    weights, log_weights = shares(scores, axis=-1)
    # Counts beyond the rank of the spectra differ by rounding alone.
    best = np.argmax(errors <= (1 + 1e-9) * np.min(errors, axis=-1, keepdims=True), axis=-1)
    picked = (best[..., None] == np.arange(paths.shape[-2])).astype(float)
    mixes = move_to(np.stack([weights, picked], axis=-2), paths)
    solutions = matmul(mixes, paths[:, : sets.models, ...])
    return (
        Regression(log_weights, solutions[..., 0, :]),
        Regression(scores.max(axis=-1), solutions[..., 1, :], best + 1),
    )


def _pls_paths(products: Products) -> Array:
    """The solutions with 1, 2, … components: (b, s, t, components, d).

    PLS is the method of conjugate gradients on the channels' products, and that of conjugate
    residuals on the rows'. Unlike the study's `pls`, this never goes back to the spectra.
    """
    xp, scale = namespace(products.design), products.trace[:, None, None]
    noise = 16 * _EPS * scale
    residual = products.sides + 0 * scale[..., None]
    directions = images = residual[..., None, :][..., :0, :]
    steps: list[Array] = []
    for _ in range(min(products.problem.components, products.design.shape[-1])):
        direction, image = residual, products.times(residual)
        length = vecdot(direction, direction)
        if steps:
            # Only the last overlap is large, so removing it first leaves one full pass enough.
            for first in (len(steps) - 1, 0):
                own, theirs = directions[..., first:, :], images[..., first:, :]
                probe = image if products.is_by_rows else direction
                overlaps = matmul(theirs, probe[..., None]).mT
                direction = direction - matmul(overlaps, own)[..., 0, :]
                image = image - matmul(overlaps, theirs)[..., 0, :]
        probe = image if products.is_by_rows else direction
        size = vecdot(probe, image)
        is_new = size > length * (noise**2 if products.is_by_rows else noise)
        unit = xp.where(is_new, xp.where(is_new, size, 1.0) ** -0.5, 0.0)
        step = vecdot(probe, residual) * unit
        direction, image = direction * unit[..., None], image * unit[..., None]
        residual = residual - step[..., None] * image
        directions = xp.concat([directions, direction[..., None, :]], axis=-2)
        images = xp.concat([images, image[..., None, :]], axis=-2)
        steps.append(step)
    running_sums = move_to(np.tri(len(steps)), residual)
    return matmul(running_sums * xp.stack(steps, axis=-1)[..., None, :], directions)


def _squared_errors(products: Products, paths: Array, fold: int) -> np.ndarray:
    """What this fold adds to each model's cross-validation: (b, models, t, components)."""
    xp, (b, _, t, count, d) = namespace(paths), paths.shape
    rows, means = products.problem.slices[fold], products.design_means
    found = np.zeros((b, products.sets.models, t, count))
    measured = move_to(products.problem.y[rows].T, paths)
    for model, index in enumerate(products.sets.omitting[fold].tolist()):
        if index >= 0:
            solutions = xp.reshape(paths[:, index, ...], (b, t * count, d))
            predicted = matmul(solutions, products.design[:, rows, :].mT)
            predicted = predicted - matmul(solutions, means[:, index, :, None])
            wanted = (measured - products.y_means[index, :, None])[:, None, :]
            misses = xp.reshape(predicted, (b, t, count, -1)) - wanted
            found[:, model] = to_numpy(vecdot(misses, misses))
    return found
