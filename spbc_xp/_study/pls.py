"""The study's regression: mean-centred PLS over many splits at once, and the paper's scores."""

from __future__ import annotations

import math

from .._base.arrays import has_float64, is_torch, namespace
from .._base.arrays.operations import arange, matmul, vecdot
from .._base.frameworks.loops import compiled
from .._base.protocols import Array
from .._mathematics.linalg import magnitude

#: The most values in the predictions of one batch, and so in each of its working arrays.
VALUES_AT_ONCE = 2**20


def compressed(x: Array) -> Array:
    """(..., m, n) rotated into at most m columns if it can be, which changes no PLS prediction."""
    xp = namespace(x)
    lacks_qr = is_torch(x) and not has_float64(x)  # MPS, in torch 2.11
    if x.shape[-1] <= x.shape[-2] or lacks_qr:
        return x
    return xp.linalg.qr((x - xp.mean(x, axis=-2, keepdims=True)).mT)[1].mT


def predictions(x: Array, y: Array, training: Array, components: int) -> Array:
    """Predictions for every row, with 1 to `components` components: (b, s, components, m).

    `x` is b data sets, (b, m, n). `training` is (b or 1, s, m) flags, and `y` is read only where
    they are set. Since splits are flags and x is never deflated, all s splits share each product
    with x. Scores are orthogonalised twice, which keeps this as accurate as NIPALS.
    """
    return compiled(_predictions, x, "components")(x, y, training, components=components)


def _predictions(x: Array, y: Array, training: Array, components: int) -> Array:
    xp = namespace(x)
    negligible = float(xp.finfo(x.dtype).eps) ** 1.5
    x = x - xp.mean(x, axis=-2, keepdims=True)
    x = x / magnitude(x, axis=(-2, -1))  # the scores go with its fourth power
    used = xp.astype(training, x.dtype) + xp.zeros_like(x[:, None, :, 0])
    residual = xp.where(training, y, 0.0) * used

    # The constant is the first score, so orthogonalising against it does the centring.
    score = xp.ones_like(used) / xp.sqrt(xp.sum(used, axis=-1, keepdims=True))
    scores, fitted, results = score[..., None, :], xp.zeros_like(used), []
    for k in range(components + 1):
        if k:
            score = matmul(matmul(residual, x), x.mT)
            before = vecdot(score * used, score)[..., None]
            for _ in range(2):
                overlaps = matmul(scores, (score * used)[..., None])
                score = score - matmul(overlaps.mT, scores)[..., 0, :]
            after = vecdot(score * used, score)[..., None]
            new = after > negligible * before  # false once the rank of x is used up
            score = score * xp.where(new, 1 / xp.sqrt(xp.where(new, after, 1.0)), 0.0)
            scores = xp.concat([scores, score[..., None, :]], axis=-2)
        gained = score * vecdot(score, residual)[..., None]
        fitted, residual = fitted + gained, residual - gained * used
        results.append(fitted)
    return xp.stack(results[1:], axis=-2)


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
