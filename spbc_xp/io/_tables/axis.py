"""Recognising a wavelength axis among labels, and telling it from sample IDs."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from ..._inputs.quantities import Notation

_LABEL = re.compile(
    r"(?P<prefix>\D*?)"
    r"(?P<number>(?:(?<![^\s_xX])[-−])?\d+(?:[.,' \xa0\u202f]\d+)*(?:[eE][-+]?\d+)?)"
    r"(?P<suffix>\D*|\W*(?:cm\W*1|1/cm)\W*)"
)
_UNIT = re.compile(r"nm|cm|[uµμ]m|ev\b|hz|ppm")
_AXIS_PREFIX = re.compile(r"([xvwa]|wl|wn|nir|n?mir|ir|abs|ch|band|px|pixel|channel|wave.*)?[\W_]*")
WAVELENGTH_NAME = re.compile(r"^\W*(wave|raman.?shift|shift|(nm|wl|wn)$)\D*(cm\W*1\W*|1/cm\W*)?$")
AXIS_NAME = re.compile(
    r"wave|shift|raman|axis|lambda|λ|freq|pixel|channel|energy|\b(x|nm|wl|wn|cm)\b"
)


@dataclass(frozen=True)
class Run:
    """The cells that share the commonest form of label, such as X1100."""

    values: np.ndarray
    places: list[int] = field(default_factory=list)
    prefix: str = ""
    suffix: str = ""
    zero_padded: bool = False

    @property
    def is_ordered(self) -> bool:
        """Rising or falling. Repeats and a rare step back, where detectors join, are allowed."""
        steps = np.diff(self.values)
        rising, falling = int((steps > 0).sum()), int((steps < 0).sum())
        is_one_way = min(rising, falling) <= len(steps) / 25
        return is_one_way and (max(rising, falling) > 0.6 * len(steps) or self._is_rounded)

    @property
    def is_even(self) -> bool:
        return self.is_ordered and (self._steady_share >= 0.6 or self._is_rounded)

    @property
    def _is_rounded(self) -> bool:
        """An even axis that was rounded to about its step, so that the steps are 1, 2, 1, 1, 2.

        Rounding errors do not add up, so six steps together differ from the next six by no more
        than one step does from the next. Sample numbers with gaps fail that. Halves that were
        rounded to even fail it too, but they keep to a straight line.
        """
        steps = np.diff(self.values)
        sizes = np.unique(np.abs(steps).round(9))
        if steps.size < 12 or not 2 <= sizes.size <= 4 or not np.isfinite(sizes).all():
            return False
        grain, spans = np.diff(sizes).min(), self.values[6:] - self.values[:-6]
        is_decimal = abs(np.log10(grain) - np.log10(grain).round()) < 1e-6
        drift = np.abs(spans[6:] - spans[:-6])
        places = np.arange(self.values.size)
        errors = self.values - np.polyval(np.polyfit(places, self.values, 1), places)
        is_steady = (drift < 1.5 * grain).mean() > 0.97 or np.ptp(errors) < 1.15 * grain
        return bool(is_decimal and np.abs(spans).min() > 0 and is_steady)

    @property
    def is_shuffled(self) -> bool:
        """An even axis, out of order. A spectrum that turns as often is irregular when sorted."""
        steps, ordered = np.diff(self.values), self.in_order
        turns = np.count_nonzero(steps[1:] * steps[:-1] < 0)
        if self.is_ordered or steps.size < 9 or turns <= steps.size / 4:
            return False
        return ordered.is_ordered and ordered._steady_share >= 0.8

    @property
    def in_order(self) -> Run:
        if self.is_ordered:
            return self
        order = np.argsort(self.values, kind="stable")
        places = [self.places[i] for i in order] if self.places else []
        return replace(self, values=self.values[order], places=places)

    @property
    def _steady_share(self) -> float:
        """Of the steps, those that are like the step before."""
        steps = np.diff(self.values)
        return float((np.abs(np.diff(steps)) <= 0.25 * np.abs(steps[1:])).mean())

    @property
    def counts_up(self) -> bool:
        return bool((np.diff(self.values) == 1).all() and self.values[0] % 1 == 0)

    @property
    def is_index(self) -> bool:
        return self.counts_up and self.values[0] in (0, 1)

    @property
    def has_foreign_name(self) -> bool:
        return not _AXIS_PREFIX.fullmatch(self.prefix) or bool(self.suffix)

    @property
    def doubt(self) -> int:
        """How much this looks like sample IDs. A plain axis has 0, or 1 if it is shuffled."""
        if _UNIT.search(self.suffix) or _UNIT.search(self.prefix):
            return -2
        named = self.has_foreign_name
        run = self.in_order if self.is_shuffled else self
        oddities = run.counts_up, run.is_index, self.zero_padded, not run.is_even
        return sum(oddities) + (named * 2 if any(oddities) else max(named, self.is_shuffled))


def find_run(cells: list[str], notation: Notation, among: list[int] | None = None) -> Run | None:
    found = []
    for place in range(len(cells)) if among is None else among:
        match = _LABEL.fullmatch(cells[place]) if len(cells[place]) < 100 else None
        if match:
            spelt = match["number"]
            # A label's mark is a decimal mark, unless the file's own notation makes sense of it.
            plain = notation.plain(spelt) or Notation("," if "," in spelt else ".").plain(spelt)
            if notation.decimal == "," and re.fullmatch(r"\d{3}\.\d{3}", spelt):
                plain = spelt
            if plain:
                form = match["prefix"].strip().casefold(), match["suffix"].strip().casefold()
                found.append((form, place, float(plain), bool(re.match(r"0\d", spelt))))
    if not found:
        return None
    form = Counter(entry[0] for entry in found).most_common(1)[0][0]
    _, places, values, padded = zip(*(entry for entry in found if entry[0] == form), strict=True)
    return (
        Run(np.array(values), list(places), form[0], form[1], any(padded))
        if len(places) >= 3
        else None
    )


def is_single_axis(axis: np.ndarray, is_named: bool) -> bool:
    """Out of order, it must be called wavelengths and have no repeats, or else be even."""
    starts_again = (axis[3:] == axis[0]).any() and (axis[1:] != axis[0])[:3].all()
    if not np.isfinite(axis).all() or starts_again:
        return False
    run = Run(axis)
    return run.is_ordered or run.is_shuffled or (is_named and np.unique(axis).size == axis.size)


def is_smooth_axis(values: np.ndarray) -> bool:
    """Whether a column that has no name could be nothing but an axis, blank ends apart.

    It never turns, and its steps change slowly and by little. Noise or a band rules that out.
    """
    values = values[np.isfinite(values)]
    steps = np.diff(values) * np.sign(values[-1:] - values[:1])
    if steps.size < 7 or steps.min() < 0 or not Run(values).is_even:
        return False
    reach = max(3, steps.size // 10)
    spans = np.abs(values[reach:] - values[:-reach])
    return bool(spans.max() <= 3 * spans.min())


def stray_ends(run: Run) -> list[int]:
    """Places at either end that lie far off the axis, such as an analyte called 2019."""
    steps = np.diff(run.values)
    if steps.size < 6:
        return []
    usual, reach = np.median(steps), min(3, steps.size // 3)
    odd = (np.abs(steps) > 20 * np.abs(usual)) | (steps * usual < 0)
    return [run.places[i] for i in range(reach) if odd[i]] + [
        run.places[-1 - i] for i in range(reach) if odd[-1 - i]
    ]
