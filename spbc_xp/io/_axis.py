"""Recognising a wavelength axis among labels, and telling it from sample IDs."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from .._base.numerals import Notation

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
        return max(rising, falling) > 0.6 * len(steps) and min(rising, falling) <= len(steps) / 25

    @property
    def is_even(self) -> bool:
        return self.is_ordered and self._steady_share >= 0.6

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
    def doubt(self) -> int:
        """How much this looks like sample IDs. A plain axis has 0, or 1 if it is shuffled."""
        if _UNIT.search(self.suffix) or _UNIT.search(self.prefix):
            return -2
        named = not _AXIS_PREFIX.fullmatch(self.prefix) or bool(self.suffix)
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
