"""Which columns of a table hold positions, and which of those each spectrum lies on."""

from __future__ import annotations

import re
from itertools import groupby

import numpy as np

from ..._base.messages import OptionError, reading_option
from .._units import position_unit
from .axis import WAVELENGTH_NAME, Run, is_smooth_axis

SHIFT_NAME = re.compile(r"shift|\brel\W*(1/cm|cm|wave)")
PIXEL_NAME = re.compile(
    r"\W*(pix(el)?s?|px|channels?|diode|points?|index)([\W_]*(no|nr|number|index))?\W*"
)
_POSITION_NAME = re.compile(r"wave|wvl|wellen|longueur|lambda|λ|energy|freq|axis|^x([\W\d_]|$)")
#: The order in which axes are preferred.
_SHIFT, _NAMED, _UNNAMED, _PIXELS, _USELESS = range(5)
_NM_PER_CM = 1e7


class AxisColumns:
    """`values` has the table's columns. `lead` is the one that the layout took for an axis."""

    def __init__(self, names: list[str], values: np.ndarray, lead: int | None) -> None:
        self._names, self._values, self._lead = [name.casefold() for name in names], values, lead
        self._one_way = _one_way_columns(values)
        self._ranks = {
            j: rank for j in range(len(names)) if (rank := self._rank_by_name(j)) is not None
        }
        self.doubtful: list[int] = []
        if lead is not None:
            self._ranks.setdefault(lead, _PIXELS if _numbers_pixels(values[:, lead]) else _UNNAMED)
            self._weigh_the_values(lead)
        self._find_shifts()

    def __contains__(self, column: int) -> bool:
        return column in self._ranks

    def best(self) -> int | None:
        return min(sorted(self._ranks), key=self._ranks.__getitem__, default=None)

    def is_shift(self, column: int) -> bool:
        return self._ranks.get(column) == _SHIFT

    def are_pixels(self, column: int) -> bool:
        return self._ranks.get(column) == _PIXELS

    def groups(self, main: int, signals: list[int]) -> dict[int, list[int]]:
        """The signals by their axis: the nearest one before them, or after if pairs end in it."""
        heads = [main]
        for _, run in groupby(enumerate(sorted(self._ranks)), lambda pair: pair[1] - pair[0]):
            columns = [j for _, j in run]
            best = min(columns, key=lambda j: (self._names[j] != self._names[main], self._ranks[j]))
            is_own = self._ranks[best] < _PIXELS and not self._converts(main, best)
            if main not in columns and is_own:
                heads.append(best)
        heads.sort()
        ends_in_axis = bool(signals) and signals[0] < heads[0] and signals[-1] < heads[-1]
        places = np.searchsorted(heads, signals) - (not ends_in_axis)
        groups: dict[int, list[int]] = {}
        for signal, place in zip(signals, places.tolist(), strict=True):
            groups.setdefault(heads[max(place, 0)], []).append(signal)
        return groups

    def refuse_doubt(self, label: str) -> OptionError:
        return OptionError(
            f"{label!r} runs as evenly as an axis, but may be a spectrum: name the spectra with ",
            reading_option("signal"),
            ", or the axis with ",
            reading_option("axis_column"),
        )

    def _rank_by_name(self, column: int) -> int | None:
        """A name counts only if the values bear it out: "532 nm" may well name a sample."""
        name, values = self._names[column], self._values[:, column]
        if column not in self._one_way and column != self._lead:
            return None
        finite = values[np.isfinite(values)]
        if WAVELENGTH_NAME.search(name) and not (finite.size and np.ptp(finite)):
            return _USELESS  # as when the laser's wavelength was never entered
        if PIXEL_NAME.fullmatch(name) or _numbers_pixels(values):
            return _PIXELS
        is_named = SHIFT_NAME.search(name) or _POSITION_NAME.search(name) or position_unit(name)
        if not is_named or finite.size < 3 or not (column == self._lead or Run(finite).is_even):
            return None
        return _SHIFT if SHIFT_NAME.search(name) else _NAMED

    def _weigh_the_values(self, lead: int) -> None:
        """Find the axes that no name gives away."""
        width, axis = len(self._names), self._values[:, lead]
        same_end = np.flatnonzero(self._values[-1] == axis[-1]).tolist()
        same_start = np.flatnonzero(self._values[0] == axis[0]).tolist()
        for j in {*self._one_way, *same_start, *same_end} - self._ranks.keys():
            # A copy with a damaged cell must not pass for a spectrum.
            is_copy = (self._values[:, j] == axis).sum() > 0.8 * np.isfinite(axis).sum()
            if is_copy or (j < 8 and any(self._converts(k, j) for k in list(self._ranks))):
                self._ranks[j] = _UNNAMED
        unknown = [j for j in range(width) if j not in self._ranks]
        smooth = [j for j in unknown if j in self._one_way and is_smooth_axis(self._values[:, j])]
        if len(smooth) == len(unknown):  # baselines, perhaps
            return
        others = sorted({*unknown} - {*smooth})
        if others == list(range(1, width, 2)) and width % 2 == 0:
            # Pairs of columns. A ramp among the spectra would not have steps like the axis's.
            alike = [j for j in smooth if 0.05 < _step(self._values[:, j]) / _step(axis) < 20]
            self._ranks |= dict.fromkeys(alike, _UNNAMED)
        elif smooth and smooth[0] == lead + 1 and (len(smooth) == 1 or self._converts(*smooth[:2])):
            is_nameless, follows_pixels = not self._names[lead + 1], self.are_pixels(lead)
            if is_nameless and follows_pixels:
                self._ranks[lead + 1] = _UNNAMED
                self._weigh_the_values(lead + 1)
            elif is_nameless or follows_pixels:
                self.doubtful = smooth[:1]

    def _find_shifts(self) -> None:
        """Wavenumbers that are counted down from a laser's are Raman shifts, under any name."""
        columns = [j for j, rank in sorted(self._ranks.items()) if rank < _PIXELS][:4]
        for nm, j in ((nm, j) for nm in columns for j in columns if nm != j):
            if _is_shift_of(self._values[:, nm], self._values[:, j]):
                self._ranks[j] = _SHIFT

    def _converts(self, first: int, second: int) -> bool:
        """Whether the two are one axis in different units."""
        a, b = self._values[:, first], self._values[:, second]
        with np.errstate(all="ignore"):
            factors = [(1 / a, k) for k in (_NM_PER_CM, 1e4, 1239.842)] + [(a, 1e3), (a, 1e-3)]
            return (
                any(_agree(k * x, b) for x, k in factors)
                or _is_shift_of(a, b)
                or _is_shift_of(b, a)
            )


def _one_way_columns(values: np.ndarray) -> set[int]:
    """A quick look at a few rows, which rules out nearly every spectrum."""
    with np.errstate(invalid="ignore"):
        some = values[:: max(1, len(values) // 24)]
        steps = np.diff(np.where(np.isinf(some), np.nan, some), axis=0)
    return set(np.flatnonzero(~((steps > 0).any(axis=0) & (steps < 0).any(axis=0))).tolist())


def _numbers_pixels(values: np.ndarray) -> bool:
    return values.size > 4 and Run(values).is_index


def _step(values: np.ndarray) -> float:
    finite = values[np.isfinite(values)]
    return float(np.ptp(finite)) / (finite.size - 1) or np.inf if finite.size > 1 else np.inf


def _agree(found: np.ndarray, given: np.ndarray) -> bool:
    gaps = np.abs(found - given)[np.isfinite(found) & np.isfinite(given)]
    return gaps.size > 4 and bool(gaps.max() < 2 * _step(given) < np.inf)


def _is_shift_of(nm: np.ndarray, shifts: np.ndarray) -> bool:
    with np.errstate(all="ignore"):
        lasers = _NM_PER_CM / nm + shifts
        known = lasers[np.isfinite(lasers)]
        laser = np.median(known) if known.size else np.nan
        return 200 < _NM_PER_CM / laser < 1600 and _agree(laser - _NM_PER_CM / nm, shifts)
