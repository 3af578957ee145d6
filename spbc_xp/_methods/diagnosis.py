"""Saying why a solve cannot work, did not work, or may have lost accuracy."""

from __future__ import annotations

import numpy as np

from .._base.arrays import (
    any_if_readable,
    has_float64,
    is_readable,
    namespace,
    operations,
    to_numpy,
)
from .._base.messages import (
    Message,
    NanBaselineWarning,
    NotConvergedWarning,
    Option,
    argument,
    warn,
)
from .._base.protocols import Array
from .._engines.precision import FLOAT32_MAX_CHANNELS
from .._inputs.batch import Batch
from .._inputs.layout import Layout
from .._mathematics.problem import pieces_between
from .smoother import Smoother

# The longest runs of zero weights across which float32 arithmetic stays within 1e-4 of max|X|.
KERNEL_MAX_GAP = 1000
PORTABLE_MAX_GAP = 300


def check_weights(weights: Array | None, smoother: Smoother, *, alone: bool = False) -> None:
    """`weights` is (1 or m, n), and not positive where a channel takes no part.

    A spectrum that is `alone` fails as it would in a batch, so that chunks behave like the whole.
    """
    if weights is None or not is_readable(weights):
        return
    xp, (count, n), penalty = namespace(weights), weights.shape, smoother.penalty
    is_shared = count == 1 and not alone
    if is_shared and are_too_few(
        smoother.layout.in_order(weights) > 0, penalty.breaks, penalty.order
    ):
        raise ValueError(
            f"exclude, weights and missing values leave fewer than {penalty.order} "
            f"channel(s) to fit{' in a piece between breaks' * bool(penalty.breaks)}: "
            "exclude less, or give more channels a positive weight"
        )
    if weights.dtype != xp.float32:
        return
    in_kernel = smoother.uses_kernel(weights)
    is_widened = n > FLOAT32_MAX_CHANNELS if in_kernel else has_float64(weights)
    limit = KERNEL_MAX_GAP if in_kernel else PORTABLE_MAX_GAP
    if not is_widened and n > limit and _has_gap(smoother.layout.in_order(weights) <= 0, limit):
        warn(
            f"more than {limit} neighbouring channels are excluded or have weight 0. Across them "
            "a float32 baseline may be off by more than 1e-4 of max|X|: use float64"
        )


def are_too_few(used: Array, breaks: tuple[int, ...], least: int) -> bool:
    """Whether some piece can be seen to have too few of the (1, n) channels, which are in order."""
    xp, pieces = namespace(used), pieces_between(breaks, used.shape[1])
    return any(any_if_readable(xp.count_nonzero(used[:, part]) < least) for part in pieces)


def _has_gap(flags: Array, limit: int) -> bool:
    if not is_readable(flags):
        return False
    unused = to_numpy(flags)
    counts = unused.sum(axis=1)
    suspects = unused[(counts > limit) & (counts < unused.shape[1])]
    running = np.pad(suspects.cumsum(axis=1), ((0, 0), (1, 0)))
    return bool((running[:, limit + 1 :] - running[:, : -limit - 1] > limit).any())


def are_finite(layout: Layout, baselines: Array) -> Array:
    """One bad value spreads through its piece, so one channel can stand for a whole baseline."""
    xp = namespace(baselines)
    breaks = layout.breaks
    if not breaks:
        return operations.finite(baselines[..., 0])
    if layout.permutation is None:
        baselines = xp.stack([baselines[..., first] for first in (0, *breaks)], axis=-1)
    return xp.all(xp.isfinite(baselines), axis=-1)


def solved(batch: Batch, layout: Layout, baselines: Array, ignored: Array | None) -> Array:
    """Which of the (g, m) baselines are finite, raising or warning if that can be read.

    Looking at the baselines afterwards spares a pass over X.
    """
    xp, finite = namespace(baselines), are_finite(layout, baselines)
    if any_if_readable(~finite):
        batch.refuse_non_finite(ignored)
        warn(
            f"{int(xp.count_nonzero(xp.any(~finite, axis=0)))} of {finite.shape[1]} spectra have a "
            "NaN baseline and converged is False: too few of their channels take part (or their "
            "values overflow). Exclude less, or drop those spectra",
            NanBaselineWarning,
        )
    return finite


def warn_unconverged(name: str, out_of_passes: Array, max_iter: int) -> None:
    if any_if_readable(out_of_passes):
        flags = to_numpy(out_of_passes)
        warn(unconverged(name, int(flags.sum()), flags.size, max_iter), NotConvergedWarning)


def unconverged(name: str, count: int, total: int, max_iter: int) -> Message:
    return Message(
        f"{name}: {count} of {total} fits did not converge within ",
        argument("max_iter", max_iter),
        Option("; see .converged. Raise ", ". Raise "),
        argument("max_iter"),
        " or ",
        argument("tol"),
    )
