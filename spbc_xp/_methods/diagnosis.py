"""Saying why a solve cannot work, did not work, or may have lost accuracy."""

from __future__ import annotations

import numpy as np

from .._base.arrays import (
    Array,
    has_float64,
    is_jax,
    is_readable,
    is_torch,
    namespace,
    seen_any,
    to_numpy,
)
from .._base.messages import warn
from .._kernels.contract import FLOAT32_MAX_CHANNELS
from .._smoothing.smoother import Engine
from .batch import Batch

# The longest runs of zero weights across which float32 arithmetic stays within 1e-4 of max|X|.
KERNEL_MAX_GAP = 1000
PORTABLE_MAX_GAP = 300


def check_weights(
    weights: Array | None, lam: Array, order: int, engine: Engine, *, alone: bool = False
) -> None:
    """`weights` is (1 or m, n), and not positive where a channel takes no part.

    A spectrum that is `alone` fails as it would in a batch, so that chunks behave like the whole.
    """
    if weights is None or not is_readable(weights):
        return
    xp, n = namespace(weights), weights.shape[1]
    if (
        weights.shape[0] == 1
        and not alone
        and seen_any(xp.count_nonzero(weights > 0, axis=1) < order)
    ):
        raise ValueError(
            f"exclude, weights and missing values leave fewer than {order} channel(s) to fit: "
            "exclude less, or give more channels a positive weight"
        )
    in_kernel = engine.tuned and (xp is np or is_jax(weights) or is_torch(weights))
    widened = n > FLOAT32_MAX_CHANNELS if in_kernel else has_float64(weights)
    narrow = weights.dtype == xp.float32 and not widened
    limit = KERNEL_MAX_GAP if in_kernel else PORTABLE_MAX_GAP
    if narrow and n > limit and _has_gap(to_numpy(weights <= 0), limit):
        warn(
            f"more than {limit} neighbouring channels are excluded or have weight 0. Across them "
            "a float32 baseline may be off by more than 1e-4 of max|X|: use float64"
        )
    least = 1.0 if narrow else 1e-3
    if not in_kernel and seen_any(lam < least * xp.max(weights)):
        warn(
            f"lam is below {least:g} times the largest weight, where the portable solve loses "
            'digits: raise lam, or use engine="auto"'
        )


def _has_gap(unused: Array, limit: int) -> bool:
    counts = unused.sum(axis=1)
    suspects = unused[(counts > limit) & (counts < unused.shape[1])]
    running = np.pad(suspects.cumsum(axis=1), ((0, 0), (1, 0)))
    return bool((running[:, limit + 1 :] - running[:, : -limit - 1] > limit).any())


def solved(batch: Batch, baselines: Array, ignored: Array | None) -> Array:
    """Which of the (g, m) baselines are finite, raising or warning if that can be read.

    One bad value spreads to every channel of its baseline, so looking at one channel afterwards
    spares a pass over X.
    """
    xp = namespace(baselines)
    finite = xp.isfinite(baselines[..., 0])
    if seen_any(~finite):
        batch.refuse_non_finite(ignored)
        warn(
            f"{int(xp.count_nonzero(xp.any(~finite, axis=0)))} of {finite.shape[1]} spectra have a "
            "NaN baseline and converged is False: too few of their channels take part (or their "
            "values overflow). Exclude less, or drop those spectra"
        )
    return finite


def warn_unconverged(name: str, out_of_passes: Array, max_iter: int) -> None:
    if seen_any(out_of_passes):
        flags = to_numpy(out_of_passes)
        warn(
            f"{name}: {flags.sum()} of {flags.size} fits did not converge within "
            f"max_iter={max_iter}; see .converged. Raise max_iter or tol"
        )
