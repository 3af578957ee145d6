"""From a file's axis, `--spacing` and `--break` to the `positions` and `breaks` of a method."""

from __future__ import annotations

from argparse import Namespace
from itertools import pairwise

import numpy as np

from .._base.messages import warn
from .._methods.arguments import Options

#: Fewer channels than this are a stray, not a scan of their own.
_LEAST_SCAN = 10


def penalty_options(args: Namespace, axis: np.ndarray, has_axis: bool) -> Options:
    follows_axis = args.spacing == "axis"
    if follows_axis and not has_axis:
        raise ValueError("--spacing axis needs the channels' positions, and this file gives none")
    joins = _joins(axis)
    order = np.arange(axis.size) if joins is not None else np.argsort(axis, kind="stable")
    cuts = sorted({_cut(axis[order], place, joins or []) for place in args.breaks})
    options = Options(breaks=order[cuts].tolist()) if cuts else Options()
    if follows_axis:
        options["positions"] = axis
        return options
    warn_if_uneven(axis[order], cuts)
    if joins is None:
        options["positions"] = np.argsort(order)
    return options


def warn_if_uneven(axis: np.ndarray, cuts: list[int]) -> None:
    """`axis` is in the order of the fit, which takes the steps between `cuts` as equal."""
    ends = np.setdiff1d(np.arange(1, axis.size), cuts)
    steps = (axis[ends] - axis[ends - 1]) * _direction(axis)
    if steps.size == 0 or not steps.max() > 1.5 * (1 + 1e-9) * steps.min():
        return
    oddest = ends[np.abs(steps - np.median(steps)).argmax()]
    warn(
        f"the axis is uneven: its steps run from {steps.min():g} to {steps.max():g}, and the "
        f"oddest is from {axis[oddest - 1]:g} to {axis[oddest]:g}. The fit takes them as equal: "
        "fit with --spacing axis, and with --break where a detector changes"
    )


def _direction(axis: np.ndarray) -> int:
    return -1 if np.sign(np.diff(axis)).sum() < 0 else 1


def _joins(axis: np.ndarray) -> list[int] | None:
    """Where a scan starts inside the one before it. None if the axis is out of order otherwise."""
    rising = axis * _direction(axis)
    joins: list[int] = (np.flatnonzero(np.diff(rising) < 0) + 1).tolist()
    for before, after in pairwise(np.split(rising, joins)):
        if min(before.size, after.size) < _LEAST_SCAN:
            return None
        # Two channels that have changed places make a step back too, but no overlap.
        is_swap = before[-2] < after[0] and before[-1] < after[1]
        if is_swap or after[0] <= before[0] or after[-1] <= before[-1]:
            return None
    return joins


def _cut(axis: np.ndarray, place: float, joins: list[int]) -> int:
    """A channel at `place` itself goes with the higher positions."""
    for join in joins:
        if min(axis[join - 1 : join + 1]) <= place <= max(axis[join - 1 : join + 1]):
            return join
    if not axis.min() < place <= axis.max():
        raise ValueError(
            f"--break {place:g} is not inside the axis, which runs from {axis.min():g} to "
            f"{axis.max():g}"
        )
    return int(np.argmax(axis >= place if _direction(axis) > 0 else axis < place))
