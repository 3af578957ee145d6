"""Telling a damaged row at either end of a table from a title, a row of units or a footer."""

from __future__ import annotations

import re

import numpy as np

from ..._inputs.numerals import Notation, is_number, is_text

_SHEET_ERROR = re.compile(
    r"#[A-Z/0]+[!?]|#{3,}|\*{3,}|-?1\.#[A-Z]+\d*|(?i:err(:\d+)?|over(flow|range))"
)
_SLIP = re.compile(r"-?\d[\d.,]*[a-z][\d.,]*\d|[-+]?inf(inity)?", re.IGNORECASE)
_NO_VALUE = ("nan", "-nan", "na", "null", "#n/a", "<na>", "inf", "-inf")


def is_sheet_error(cell: str) -> bool:
    return _SHEET_ERROR.fullmatch(cell) is not None


def is_spoilt(cell: str) -> bool:
    """Whether it stands in for a number: as a gap, an error or a slip of the hand."""
    is_mostly_digits = sum(map(str.isdigit, cell)) > 0.6 * len(cell) or bool(_SLIP.fullmatch(cell))
    return not is_number(cell) and (not is_text(cell) or is_sheet_error(cell) or is_mostly_digits)


def is_damaged_row(cells: list[str], neighbours: list[list[str]], numeric: list[int]) -> bool:
    """`neighbours` are whole rows of data, the nearest first. `numeric` are their numbers."""
    if not neighbours or not numeric or len(cells) > len(neighbours[0]):
        return False
    is_whole, own = len(cells) == len(neighbours[0]), [cells[j] for j in numeric if j < len(cells)]
    words = {cell for cell in own if not is_number(cell) and not is_spoilt(cell)}
    if is_whole and not words and any(is_sheet_error(cell) and len(set(cell)) > 1 for cell in own):
        return True
    if own and len(words) < 2 and _is_next_step(own[0], [row[numeric[0]] for row in neighbours]):
        return True
    if not is_whole:
        return False
    numbers = [j for j in numeric if is_number(cells[j])]
    if not numbers:  # a spectrum without values, if it says so or is named like the others
        says_so = sum(cell.casefold() in _NO_VALUE for cell in own) > len(own) / 2
        pattern = re.sub(r"\d+", "0", neighbours[0][0])
        is_named_alike = "0" in pattern and re.sub(r"\d+", "0", cells[0]) == pattern
        return says_so or (is_named_alike and 0 not in numeric)
    # 0, 1, 2 under an empty corner is how pandas heads columns that have no names.
    counts = [cells[j] for j in numbers] in (
        [str(i + k) for i in range(len(numbers))] for k in (0, 1)
    )
    fitting = sum(_fits_among(cells[j], [row[j] for row in neighbours]) for j in numbers[:20])
    return not words and not counts and fitting > len(numbers[:20]) / 2


def _values(cells: list[str]) -> np.ndarray:
    mark = "," if any("," in cell and Notation().plain(cell) is None for cell in cells) else "."
    return np.array([Notation(mark).plain(cell) or "nan" for cell in cells], float)


def _is_next_step(cell: str, column: list[str]) -> bool:
    steps = np.diff(_values([cell, *column[:4]]))
    return steps.size > 2 and bool((np.abs(steps - steps[1]) < 0.25 * np.abs(steps[1])).all())


def _fits_among(cell: str, column: list[str]) -> bool:
    value, *others = _values([cell, *column])
    known = np.array([other for other in others if np.isfinite(other)])
    reach = 3 * np.ptp(known) + 0.05 * abs(known[0]) if known.size else -1
    return bool(known.size and abs(value - known[0]) <= reach)
