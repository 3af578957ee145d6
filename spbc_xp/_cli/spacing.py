"""From a file's axis, `--spacing` and `--break` to the `positions` and `breaks` of a method."""

from __future__ import annotations

from argparse import Namespace
from itertools import pairwise

import numpy as np

from .._inputs.arguments import Options
from .._inputs.known_axis import LEAST_SCAN, followed, gaps_in


def penalty_options(
    args: Namespace, axis: np.ndarray, has_axis: bool, has_windows: bool = False
) -> Options:
    if args.spacing == "axis" and not has_axis:
        raise ValueError("--spacing axis needs the channels' positions, and this file gives none")
    joins = _joins(axis)
    order = np.arange(axis.size) if joins is not None else np.argsort(axis, kind="stable")
    cuts = sorted({_cut(axis[order], place, joins or []) for place in args.breaks})
    breaks = tuple(order[cuts].tolist())
    positions = axis if args.spacing == "axis" else None
    if args.spacing is None and has_axis:
        positions, breaks = followed(axis), gaps_in(axis, breaks) if has_windows else breaks
    options = Options(positions=np.argsort(order) if positions is None else positions)
    return options | Options(breaks=list(breaks)) if breaks else options


def _direction(axis: np.ndarray) -> int:
    return -1 if np.sign(np.diff(axis)).sum() < 0 else 1


def _joins(axis: np.ndarray) -> list[int] | None:
    """Where a scan starts inside the one before it. None if the axis is out of order otherwise."""
    rising = axis * _direction(axis)
    joins: list[int] = (np.flatnonzero(np.diff(rising) < 0) + 1).tolist()
    for before, after in pairwise(np.split(rising, joins)):
        if min(before.size, after.size) < LEAST_SCAN:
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
