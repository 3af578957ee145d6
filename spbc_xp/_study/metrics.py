"""The paper's scores, and its choice of the number of components."""

from __future__ import annotations

import math

from .._base.arrays import namespace
from .._base.operations import arange
from .._base.products import vecdot
from .._base.protocols import Array


def errors(predicted: Array, y: Array, rows: Array) -> tuple[Array, Array, Array]:
    """MARD in percent, squared correlation and RMSE, over the flagged rows of the last axis."""
    xp = namespace(predicted)
    flags = xp.astype(rows, y.dtype)
    share = flags / xp.sum(flags, axis=-1, keepdims=True)
    y = y * flags

    def mean(values: Array) -> Array:
        return vecdot(values, share)

    error = predicted - y
    mard = 100 * vecdot(xp.abs(error), share / xp.where(y == 0, 1.0, xp.abs(y)))
    mard = xp.where(xp.any(rows & (y == 0), axis=-1), math.nan, mard)
    guess, truth = predicted - mean(predicted)[..., None], y - mean(y)[..., None]
    truth_varies = mean(truth**2) > float(xp.finfo(y.dtype).eps) ** 1.5 * mean(y**2)
    variances = mean(guess**2) * mean(truth**2)
    defined = truth_varies & (variances > 0)
    r2 = xp.where(defined, mean(guess * truth) ** 2 / xp.where(defined, variances, 1.0), 0.0)
    return mard, r2, xp.sqrt(mean(error**2))


def score(predicted: Array, y: Array, tuning: Array, validation: Array) -> Array:
    """(b, s, 4): the count chosen on the tuning rows, and its errors on the validation rows."""
    xp = namespace(predicted)
    mard, r2, rmse = errors(predicted, y, tuning[..., None, :])
    # With two tuning rows every R² is 1, and rounding must not rank them.
    r2_rank = _rank(-r2, slack=100 * float(xp.finfo(y.dtype).eps))
    distance = _rank(xp.where(xp.isnan(mard), rmse, mard)) ** 2 + r2_rank**2
    best = xp.astype(xp.argmin(distance, axis=-1), y.dtype)
    picked = xp.astype(best[..., None] == arange(predicted.shape[-2], y), y.dtype)
    chosen = xp.sum(predicted * picked[..., None], axis=-2)
    return xp.stack([best + 1, *errors(chosen, y, validation)], axis=-1)


def _rank(values: Array, slack: float = 0.0) -> Array:
    """1 for the lowest. Ties share a rank."""
    return 1 + namespace(values).count_nonzero(
        values[..., None, :] < values[..., None] - slack, axis=-1
    )
