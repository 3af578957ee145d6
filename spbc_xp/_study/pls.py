"""Mean-centred PLS for one target, batched over data sets and splits."""

from __future__ import annotations

from .._base.arrays import namespace
from .._base.loops import compiled
from .._base.products import matmul, vecdot
from .._base.protocols import Array
from .._methods.linalg import magnitude

#: The most values in the predictions of one batch, and so in each of its working arrays.
VALUES_AT_ONCE = 2**20


def compressed(x: Array) -> Array:
    """(..., m, n) rotated into at most m columns, which changes no PLS prediction."""
    xp = namespace(x)
    if x.shape[-1] <= x.shape[-2]:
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
