"""Saying why a solve cannot work, did not work, or may have lost accuracy."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.arrays import (
    any_if_readable,
    has_float64,
    is_readable,
    namespace,
    stop_gradient,
    to_numpy,
)
from .._base.messages import warn
from .._base.options import Message, Option, argument
from .._base.protocols import Array
from .._engines.precision import FLOAT32_MAX_CHANNELS
from .._mathematics.problem import pieces_between
from . import noise
from .batch import Batch
from .layout import Layout
from .smoother import Smoother

# The longest runs of zero weights across which float32 arithmetic stays within 1e-4 of max|X|.
KERNEL_MAX_GAP = 1000
PORTABLE_MAX_GAP = 300
_FAR_BELOW_NOISE = 0.1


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
        return xp.isfinite(baselines[..., 0])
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
            "values overflow). Exclude less, or drop those spectra"
        )
    return finite


class Movement(NamedTuple):
    """Of the baselines that moved by more than a tenth of their noise in the last pass."""

    fits: int
    ratio: float  # of the worst, to its noise
    size: float

    @property
    def text(self) -> str:
        return (
            f"In the last pass {self.fits} of them moved by more than a tenth of the noise, the "
            f"worst by {self.size:.3g} (RMS), which is {self.ratio:.3g} times its noise. "
        )


MORE_PASSES = Message("Raise ", argument("max_iter"), " or ", argument("tol"))


class Unconverged(Message):
    """The text of a warning, for a listener that adds up those of many chunks."""

    movement: Movement | None = None


def warn_unconverged(
    name: str, out_of_passes: Array, max_iter: int, movement: Movement | None = None
) -> None:
    """It is silent if no baseline moved by much."""
    if any_if_readable(out_of_passes) and (movement is None or movement.fits):
        flags = to_numpy(out_of_passes)
        message = Unconverged(
            f"{name}: {flags.sum()} of {flags.size} fits did not converge within ",
            argument("max_iter", max_iter),
            Option("; see .converged. ", ". "),
            movement.text if movement else "",
            MORE_PASSES,
        )
        message.movement = movement
        warn(message)


def movement_of(
    x: Array, excluded: Array | None, layout: Layout, out_of_passes: Array, sizes: Array | None
) -> Movement | None:
    """None if it is not known, as after a single solve."""
    lams, rows = np.nonzero(to_numpy(out_of_passes))
    x, sizes = stop_gradient(x), stop_gradient(sizes)
    if sizes is None or rows.size == 0 or not (is_readable(x) and is_readable(sizes)):
        return None
    moved, spectra = to_numpy(sizes)[lams, rows], to_numpy(x)
    if np.isnan(moved).any():
        return None
    different, which = np.unique(rows, return_inverse=True)
    hidden = None if excluded is None else np.broadcast_to(to_numpy(excluded), spectra.shape)
    order = np.arange(x.shape[1]) if layout.permutation is None else to_numpy(layout.permutation)
    step, levels = max(1, 2**16 // order.size), []
    with np.errstate(all="ignore"):
        for first in range(0, different.size, step):
            some = different[first : first + step]
            y = spectra[some] if hidden is None else np.where(hidden[some], np.nan, spectra[some])
            levels.append(np.asarray(noise.level(y if layout.permutation is None else y[:, order])))
        ratios = np.where(moved > 0, moved / np.concatenate(levels)[which], 0)
    fits, worst = np.count_nonzero(~(ratios <= _FAR_BELOW_NOISE)), np.argmax(ratios)
    return Movement(int(fits), float(ratios[worst]), float(moved[worst]))
