"""Ridge regression scored by marginal likelihood, and PLS scored by cross-validation.

Each gives a solution and a log weight for every treatment, model and target: (b, models, t).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._base.arrays import namespace, to_numpy
from ..._base.arrays.operations import matmul, vecdot
from ..._base.arrays.transfer import as_indices, move_to
from ..._base.protocols import Array
from .products import Products, each_times
from .ridge_path import solve_path

#: Log likelihoods are divided by this. Neither regression is the truth, and without the division
#: one treatment would get all the weight.
TEMPERATURE = 4.0
_RIDGES = np.linspace(0, 1, 36)  # from the least to the most, on a logarithmic scale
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
    grid = move_to((_LEAST_RIDGE / freedom) ** (1 - _RIDGES) * _MOST_RIDGE**_RIDGES, matrix)
    # Spectra that do not vary leave only rounding, which must not be fitted.
    total = xp.abs(xp.linalg.trace(matrix)) + 1e6 * _EPS * products.trace + _TINY
    ridges = total[:, None, None] * grid
    solved = solve_path(matrix, sides, ridges)
    squares = vecdot(products.y[index, ...], products.y[index, ...])[:, None]
    misfit = solved.forms * ridges if products.is_by_rows else squares - solved.forms
    cost = freedom * xp.log(xp.maximum(misfit, _EPS * squares + _TINY)) + solved.log_determinants
    weights, log_weight = shares(to_numpy(cost) / (-2 * TEMPERATURE), axis=-1)
    return log_weight, products.padded(index, solved.mixed(move_to(weights, matrix)))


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

    On the channels' products, PLS is the method of conjugate gradients. On the rows' it has the
    least residual instead, and is then the running mean of those solutions, each weighted by one
    over its squared residual. Unlike the study's `pls`, this never goes back to the spectra.
    """
    xp, noise = namespace(products.design), 16 * _EPS * products.trace[:, None, None]
    direction = residual = products.sides + 0 * noise[..., None]
    square = vecdot(residual, residual) + _TINY
    is_live, residuals = square > 0, [residual]
    directions: list[Array] = []
    steps: list[Array] = []
    weights = [1 / square]
    for _ in range(min(products.problem.components, products.design.shape[-1])):
        image = products.times(direction)
        curvature = vecdot(direction, image)
        is_live = is_live & (curvature > noise * vecdot(direction, direction))
        steps.append(xp.where(is_live, square / xp.where(is_live, curvature, 1.0), 0.0))
        directions.append(direction)
        residual = residual - steps[-1][..., None] * image
        # Rounding would soon cost the residuals their orthogonality, and PLS its components.
        for earlier, weight in zip(residuals, weights, strict=True):
            residual -= (vecdot(earlier, residual) * weight)[..., None] * earlier
        previous, square = square, vecdot(residual, residual) + _TINY
        weights.append(xp.where(is_live, 1 / square, 0.0))
        is_live = is_live & (square * weights[0] > _EPS**2)
        direction = residual + xp.where(is_live, square / previous, 0.0)[..., None] * direction
        residuals.append(residual)
    mixes = move_to(np.tri(len(steps)), residual)
    if products.is_by_rows:
        totals = xp.cumulative_sum(xp.stack(weights, axis=-1), axis=-1)
        mixes = mixes * (1 - totals[..., None, :-1] / totals[..., 1:, None])
    return matmul(mixes * xp.stack(steps, axis=-1)[..., None, :], xp.stack(directions, axis=-2))


def _squared_errors(products: Products, paths: Array, fold: int) -> np.ndarray:
    """What this fold adds to each model's cross-validation: (b, models, t, components)."""
    xp, (b, _, t, count, _) = namespace(paths), paths.shape
    rows, omitting = products.problem.slices[fold], products.sets.omitting[fold]
    sets = as_indices(omitting[omitting >= 0], paths)
    solutions = xp.take(paths, sets, axis=1)
    means = xp.take(products.design_means, sets, axis=1)[:, :, None, None, :]
    offsets = xp.take(products.y_means, sets, axis=0)[..., None] - vecdot(solutions, means)
    misses = each_times(solutions, products.design[:, rows, :].mT)
    misses += offsets[..., None]
    misses -= move_to(products.problem.y[rows].T[:, None, :], paths)
    found = np.zeros((b, products.sets.models, t, count))
    found[:, omitting >= 0] = to_numpy(vecdot(misses, misses))
    return found
