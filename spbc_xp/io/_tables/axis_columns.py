"""Which columns of a table hold positions, and which of those each spectrum lies on."""

from __future__ import annotations

import itertools
import re

import numpy as np

from .._choice import refusal
from .._units import position_unit
from .axis import WAVELENGTH_NAME, is_even, is_index, is_smooth_axis

SHIFT_NAME = re.compile(r"shift|\brel\W*(1/cm|cm|wave)")
PIXEL_NAME = re.compile(
    r"\W*(pix(el)?s?|px|channels?|diode|column|points?|index)([\W_]*(no|nr|number|index))?\W*"
)
_POSITION_NAME = re.compile(r"wave|wvl|wellen|longueur|lambda|λ|energy|freq|axis|^x([\W\d_]|$)")
#: The order in which axes are preferred.
SHIFT, NAMED, UNNAMED, PIXELS, USELESS = range(5)


def axes_among(names: dict[int, str], lines: np.ndarray, at: int, is_told: bool) -> dict[int, int]:
    """The rank of each column that is an axis, as `at` is. Its values must bear its name out."""
    ranks, axis = {}, lines[at]
    with np.errstate(invalid="ignore"):  # a few rows rule out nearly every spectrum
        steps = np.diff(lines[:, :: max(1, axis.size // 24)])
    turns = (steps > 0).any(axis=1) & (steps < 0).any(axis=1) & (lines[:, -1] != axis[-1])
    likely = [j for j in names if not turns[j] or j == at]
    for j in likely:
        name, finite = names[j].casefold(), lines[j][np.isfinite(lines[j])]
        is_named = SHIFT_NAME.search(name) or _POSITION_NAME.search(name) or position_unit(name)
        if WAVELENGTH_NAME.search(name) and not (finite.size and np.ptp(finite)):
            ranks[j] = USELESS  # as when the laser's wavelength was never entered
        elif PIXEL_NAME.fullmatch(name) or (finite.size > 4 and is_index(finite)):
            ranks[j] = PIXELS
        elif is_named and (j == at or is_even(finite)):
            ranks[j] = SHIFT if SHIFT_NAME.search(name) else NAMED
        elif (lines[j] == axis).sum() > 0.8 * np.isfinite(axis).sum():  # a copy, if damaged
            ranks[j] = UNNAMED
    smooth = [j for j in likely if j not in ranks and is_smooth_axis(lines[j])]
    others = sorted(names.keys() - {*ranks, *smooth})  # if there are none, all are baselines
    if others == list(range(1, len(lines) + 1, 2)):  # pairs, unless the steps are those of a ramp
        ranks |= {j: UNNAMED for j in smooth if 0.05 < _step(lines[j]) / _step(axis) < 20}
    is_next, follows_pixels = others and at + 1 in smooth, ranks.get(at) == PIXELS
    if is_next and follows_pixels and not names[at + 1]:
        ranks[at + 1] = UNNAMED
    for j, k in itertools.product(likely[:8], sorted(ranks)[:4]):
        if k != j and ranks[k] != PIXELS and (rank := _conversion(lines[k], lines[j])) is not None:
            ranks[j] = min(rank, ranks.get(j, rank))
    is_open = is_next and len(smooth) == 1 and at + 1 not in ranks and not is_told
    if is_open and (follows_pixels or not names[at + 1]):
        raise refusal(f"column {at + 2} may be an axis or a spectrum", "signal", "axis_column")
    return ranks


def by_axis(
    signals: list[int], main: int, ranks: dict[int, int], names: dict[int, str], lines: np.ndarray
) -> dict[int, list[int]]:
    """Each lies on the nearest axis before it, or after it if the pairs end in their axis."""
    heads = [main]
    for _, run in itertools.groupby(enumerate(sorted(ranks)), lambda pair: pair[1] - pair[0]):
        columns = [j for _, j in run]
        best = min(columns, key=lambda j: (names[j] != names[main], ranks[j]))
        is_main = main in columns or _conversion(lines[main], lines[best]) is not None
        heads += [best] * (ranks[best] < PIXELS and not is_main)
    heads.sort()
    ends_in_axis = signals[0] < heads[0] and signals[-1] < heads[-1]
    groups: dict[int, list[int]] = {}
    for signal, place in zip(signals, np.searchsorted(heads, signals).tolist(), strict=True):
        groups.setdefault(heads[max(place - (not ends_in_axis), 0)], []).append(signal)
    return groups


def _step(values: np.ndarray) -> float:
    finite = values[np.isfinite(values)]
    return (float(np.ptp(finite)) / (finite.size - 1) if finite.size > 1 else 0) or np.inf


def _conversion(axis: np.ndarray, other: np.ndarray) -> int | None:
    """The other's rank, if it is that axis in another unit, or counted down from a laser's."""
    is_known = np.isfinite(axis) & np.isfinite(other)
    a, b, slack = axis[is_known], other[is_known], 2 * _step(other)
    if a.size < 5 or slack == np.inf:
        return None
    with np.errstate(all="ignore"):
        for nm, shift, rank in ((a, b, SHIFT), (b, a, UNNAMED)):
            lasers = 1e7 / nm + shift
            if 200 < 1e7 / np.median(lasers) < 1600 and np.ptp(lasers) < 2 * _step(shift) < np.inf:
                return rank
        forms = 1e7 / a, 1e4 / a, 1239.842 / a, 1e3 * a, a / 1e3
        return UNNAMED if any(np.abs(form - b).max() < slack for form in forms) else None
