"""What to call a row, so that a user finds it: by its ID, or else by its place."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from .._base.messages import listing
from .._inputs.checks import is_missing

SAMPLE_ID = re.compile(r"id|sample([\W_]*(id|name|no|nr|code))?|probe", re.IGNORECASE)
OTHER_ID = re.compile(r"(.*[\W_])?(id|no|nr|name|label|index|code|file)", re.IGNORECASE)
#: Columns that the command line adds: its own words for the places, which count from 1, and flags
#: of the rows that have no reference value only because they were dropped.
PLACES, DROPPED = "place among the spectra", "dropped on request"
_MOST_LISTED = 20


class RowNames(NamedTuple):
    ids: list[str]  # empty where there is none
    names: list[str]  # which tell the scans of one sample apart
    dropped: np.ndarray  # rows

    def listed(self, rows: Iterable[int]) -> str:
        return listed([self.names[row] for row in rows])


def row_names(columns: Mapping[str, np.ndarray], count: int) -> RowNames:
    """`columns` are what else is known of the rows."""
    ids = max(id_columns(columns).items(), key=_merit, default=("", [""] * count))[1]
    places = columns[PLACES] if PLACES in columns else [f"row {row}" for row in range(count)]
    uses = Counter(ids)
    names = [
        (own if uses[own] == 1 else f"{own} ({place})") if own else str(place)
        for own, place in zip(ids, places, strict=True)
    ]
    return RowNames(ids, names, np.flatnonzero(columns.get(DROPPED, False)))


def id_columns(columns: Mapping[str, np.ndarray]) -> dict[str, list[str]]:
    """Those that are named as IDs are, or whose text is seldom repeated."""
    found = {}
    for name, values in columns.items():
        is_named = SAMPLE_ID.fullmatch(name) or OTHER_ID.fullmatch(name)
        only_counts = name == PLACES or (name == "index" and values.dtype.kind in "iu")
        if not only_counts and (is_named or values.dtype.kind in "OUT"):
            cells = [_spelt(cell) for cell in values.tolist()]
            if is_named or len(set(cells)) >= max(len(cells) / 4, 6):
                found[name] = cells
    return found


def _spelt(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return "" if is_missing(cell) else str(cell)


def _merit(column: tuple[str, list[str]]) -> tuple[bool, bool, int]:
    name, different = column[0], len(set(column[1]))
    is_named = bool(OTHER_ID.fullmatch(name)) and different > len(column[1]) / 4
    return bool(SAMPLE_ID.fullmatch(name)) and different > 2, is_named, different


def listed(names: list[str]) -> str:
    return listing(names, _MOST_LISTED)
