"""Steps that tell those after them about the channels, in the units of the axis.

They are the command line's --range, --exclude, --break, --spacing and --omit-missing, in a form
that a treatment's text can hold.
"""

from __future__ import annotations

from itertools import pairwise
from typing import Literal

import numpy as np

from .._base.arrays.transfer import taken
from .._base.messages import Option, OptionError
from .._inputs import checks
from .._inputs.known_axis import LEAST_SCAN
from .catalogue import Method, register
from .stage import Channels, Stage


def crop(stage: Stage, low: float, high: float) -> Stage:
    kept = np.flatnonzero(within(stage.axis, low, high))
    if kept.size == stage.axis.size:
        return stage
    old = stage.channels
    positions, exclude = (None if v is None else v[kept] for v in (old.positions, old.exclude))
    breaks = tuple(int(np.searchsorted(kept, i)) for i in old.breaks if kept[0] < i <= kept[-1])
    channels = Channels(positions, breaks, exclude, stage.axis[kept], old.stops_at_gaps)
    return stage._replace(x=taken(stage.x, kept, -1), channels=channels)


def exclude(stage: Stage, low: float, high: float) -> Stage:
    flags, old = within(stage.axis, low, high, "exclude"), stage.channels.exclude
    channels = stage.channels._replace(exclude=flags if old is None else flags | old)
    return stage._replace(channels=channels)


def break_at(stage: Stage, position: float) -> Stage:
    order, joins = _order_and_joins(stage.axis)
    first = int(order[_cut(stage.axis[order], _number("break_at", position), joins)])
    breaks = tuple(sorted({*stage.channels.breaks, first}))
    return stage._replace(channels=stage.channels._replace(breaks=breaks))


def spacing(stage: Stage, by: Literal["index", "axis"]) -> Stage:
    checks.one_of("spacing", by, ("index", "axis"))
    if by == "axis" and stage.channels.axis is None:
        raise OptionError(
            Option("spacing('axis')", "--spacing axis", "spacing"),
            " needs the channels' positions, and these spectra have none",
        )
    positions = stage.axis if by == "axis" else np.argsort(_order_and_joins(stage.axis)[0])
    return stage._replace(
        channels=stage.channels._replace(positions=positions, stops_at_gaps=False)
    )


def omit_missing(stage: Stage) -> Stage:
    return stage._replace(omits_missing=True)


def within(
    axis: np.ndarray, low: object, high: object, step: Literal["crop", "exclude"] = "crop"
) -> np.ndarray:
    """Flags of the channels in a range, with both its ends."""
    flag, fewest = {"crop": ("range", 3), "exclude": ("exclude", 1)}[step]
    first, last = sorted(_number(step, end) for end in (low, high))
    inside = (axis >= first) & (axis <= last)
    if (count := inside.sum()) < fewest:
        found = f"only {count} channel(s), and needs {fewest}" if count else "no channel"
        raise OptionError(
            Option(f"{step}({first:g}, {last:g})", f"--{flag} {first:g}:{last:g}", flag),
            f" holds {found}: the axis runs from {axis[0]:g} to {axis[-1]:g}",
        )
    return inside


def _number(step: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, (int, float)):
        raise ValueError(f"{step} needs each of its places on the axis as a number; got {value!r}")
    return value


def _order_and_joins(axis: np.ndarray) -> tuple[np.ndarray, list[int]]:
    joins = _joins(axis)
    return np.argsort(axis, kind="stable") if joins is None else np.arange(axis.size), joins or []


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
        raise OptionError(
            Option(f"break_at({place:g})", f"--break {place:g}", "breaks"),
            f" is not inside the axis, which runs from {axis.min():g} to {axis.max():g}",
        )
    return int(np.argmax(axis >= place if _direction(axis) > 0 else axis < place))


CROP = register(Method(crop, is_about_the_axis=True, place="first"))
EXCLUDE = register(Method(exclude, is_about_the_axis=True))
BREAK_AT = register(Method(break_at, is_about_the_axis=True))
SPACING = register(Method(spacing, is_about_the_axis=True))
OMIT = register(Method(omit_missing, is_about_the_axis=True))
