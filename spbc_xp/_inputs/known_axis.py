"""The axis that comes with X, as a file's header or the labels of its channels.

Unlike `positions`, which are taken exactly, it is read as people write it: rounded, and with gaps.
"""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

_LABEL = re.compile(r"(\D*?)(-?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?)(\D*|\W*(?:cm\W*1|1/cm)\W*)")
#: An axis that keeps within this share of a step of a line is even, however it was rounded.
_NEGLIGIBLE = 0.02
#: A gap is this many times as long as the usual step on either side of it.
_GAP = 3.0
#: Fewer channels than this between two gaps are strays, and no scan of their own.
LEAST_SCAN = 10


def axis_in(labels: pd.Index | None) -> np.ndarray | None:
    """The positions in labels such as 1100, "1100.5", "X1100" or "1100 nm"."""
    if labels is None or len(labels) < 2 or labels.nlevels > 1:
        return None
    if labels.dtype.kind in "iuf":
        axis = labels.to_numpy(float, na_value=np.nan)
    elif labels.dtype.kind in "mM":
        axis = np.asarray((labels - labels[0]).total_seconds())
    else:
        found = [_LABEL.fullmatch(str(label).strip()) for label in labels.tolist()]
        if len({match and (match[1], match[3]) for match in found}) > 1 or found[0] is None:
            return None
        axis = np.array([float(match[2].replace(",", ".")) for match in found if match])
    is_blank = np.array_equal(axis, np.arange(axis.size)) or axis.min() == axis.max()
    return axis if np.isfinite(axis).all() and not is_blank else None


def followed(axis: np.ndarray | None) -> np.ndarray | None:
    """The `positions` for a fit, or None if the channels are in order and evenly spaced."""
    if axis is None:
        return None
    order = _order(axis)
    if not _is_even(axis[order]):
        return axis
    return None if _is_monotonic(axis) else np.argsort(order)


def gaps_in(axis: np.ndarray | None, breaks: tuple[int, ...], least: int = 0) -> tuple[int, ...]:
    """`breaks`, and one at each gap that leaves the `least` channels on both sides.

    For the methods whose windows count channels, and so would reach across a gap.
    """
    if axis is None:
        return breaks
    order, least = _order(axis), max(least, LEAST_SCAN)
    steps, edges = np.abs(np.diff(axis[order])), [0, axis.size, *np.argsort(order)[list(breaks)]]
    for i in np.flatnonzero(steps > _GAP * np.median(steps[steps > 0])).tolist():
        if min(abs(i + 1 - edge) for edge in edges) >= least:
            beside = steps[i + 1 - LEAST_SCAN : i], steps[i + 1 : i + LEAST_SCAN]
            edges += [i + 1] * bool(steps[i] > _GAP * max(map(np.mean, beside)))
    return tuple(sorted(order[edges[2:]].tolist()))


def _is_monotonic(axis: np.ndarray) -> bool:
    steps = np.diff(axis)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _order(axis: np.ndarray) -> np.ndarray:
    return np.arange(axis.size) if _is_monotonic(axis) else np.argsort(axis, kind="stable")


def _is_even(ordered: np.ndarray) -> bool:
    """Whether equal steps, once rounded, could give these positions."""
    index, steps = np.arange(ordered.size) - (ordered.size - 1) / 2, np.abs(np.diff(ordered))
    off_line = np.ptp(ordered - index * (index @ (ordered - ordered[0])) / (index @ index))
    if off_line <= _NEGLIGIBLE * steps.mean():
        return True
    unit = _rounding(ordered)
    # Whole numbers that skip once or twice could be rounded too, but likelier lack a channel.
    lacks_channels = 0 < np.count_nonzero(steps > 1.9 * np.median(steps)) <= 2
    return bool(off_line <= 1.5 * unit and np.ptp(steps) <= 1.01 * unit and not lacks_channels)


def _rounding(axis: np.ndarray) -> float:
    """The last digit that was written of the largest position, and what float32 may add to it."""
    sizes = np.abs(axis[axis != 0])
    decades, noise = np.floor(np.log10(sizes)), float(np.finfo(np.float32).eps)
    for digits in range(7):
        scaled = sizes * 10 ** (digits - decades)
        if (np.abs(scaled - scaled.round()) <= noise / 2 * scaled).all():
            return float(min(10 ** (decades.max() - digits), 1) + 2 * noise * sizes.max())
    return float(2 * noise * sizes.max())
