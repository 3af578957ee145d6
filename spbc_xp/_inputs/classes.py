"""A target of words or categories: which classes it has, and the class of each row."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from . import checks
from .labels import folded
from .quantities import is_number, numbers_or_none

#: Fewer than for numbers, since "none" and "Na" can be classes.
_MISSING = frozenset({"", "NA", "na", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "?", "-"})
MOST_CLASSES = 200


class ClassColumn(NamedTuple):
    name: str
    labels: tuple[Hashable, ...]  # sorted
    codes: np.ndarray  # for each row a place among the labels, or -1 if it has none
    remarks: list[str]

    @property
    def known_codes(self) -> np.ndarray:
        """Of the rows that have a class."""
        return self.codes.compress(self.codes >= 0)

    @property
    def indicators(self) -> np.ndarray:
        """A column of 0 and 1 for each class, with NaN in the rows that have none."""
        flags = self.codes[:, None] == np.arange(len(self.labels))
        return np.where(self.codes[:, None] < 0, np.nan, flags)


def holds_classes(name: str, column: np.ndarray) -> bool:
    """Numbers are no classes, even as text. Numbers with a stray word are refused."""
    if column.dtype.kind not in "OUST":
        return column.dtype.kind == "b"
    cells = [cell for cell in map(_plain, column) if not checks.is_missing(cell)]
    if cells and all(isinstance(cell, bool) for cell in cells):
        return True
    texts = {cell.strip() for cell in cells if isinstance(cell, str)} - _MISSING
    return not all(map(is_number, texts)) and numbers_or_none(name, column) is None


def class_column(name: str, column: np.ndarray, is_exact: bool) -> ClassColumn:
    """Unless it `is_exact`, labels that were only typed differently are one class."""
    cells = _cells(column, is_exact)
    counts = Counter(cell for cell in cells if cell is not None)
    usual: dict[Hashable, Hashable] = {}
    meant = {
        label: usual.setdefault(label if is_exact else _key(label), label)
        for label, _ in counts.most_common()
    }
    try:
        labels = tuple(sorted(usual.values()))  # type: ignore[type-var]
    except TypeError:
        labels = tuple(sorted(usual.values(), key=str))
    if len(labels) < 2:
        raise ValueError(f"{name} has fewer than two classes: there is nothing to predict")
    if len(labels) > min(counts.total() / 2, MOST_CLASSES):
        raise ValueError(
            f"{name} has {len(labels)} classes, such as {labels[0]!r}, for {counts.total()} "
            f"spectra: give at most {MOST_CLASSES} classes, with two or more spectra of each. "
            "Sample IDs cannot be predicted"
        )
    places = {label: place for place, label in enumerate(labels)}
    codes = np.array([-1 if cell is None else places[meant[cell]] for cell in cells])
    merged = [f"{typed!r} as {label!r}" for typed, label in meant.items() if typed != label]
    return ClassColumn(name, labels, codes, [f"Took {', '.join(merged)}."] * bool(merged))


def among(labels: Sequence[Hashable], column: np.ndarray) -> list[Hashable | None]:
    """Each cell as one of these labels, or as itself if it is none of them."""
    known = {_key(label): label for label in labels} | {str(label): label for label in labels}
    return [
        known.get(str(_plain(raw)), None if cell is None else known.get(_key(cell), cell))
        for raw, cell in zip(column, _cells(column, is_exact=False), strict=True)
    ]


def _plain(cell: object) -> Hashable:
    cell = cell.item() if isinstance(cell, np.generic) else cell
    return cell.decode() if isinstance(cell, bytes) else cell


def _cells(column: np.ndarray, is_exact: bool) -> list[Hashable | None]:
    cells = [None if checks.is_missing(cell) else _plain(cell) for cell in column]
    if is_exact:
        return cells
    cells = [" ".join(cell.split()) if isinstance(cell, str) else cell for cell in cells]
    missing = _MISSING - {"-"} if "+" in cells else _MISSING
    return [None if cell in missing else cell for cell in cells]


def _key(label: Hashable) -> str:
    """Letter case tells only short codes apart, such as Co and CO, or Aa and AA."""
    text = str(label)
    if is_number(text):
        return text.removesuffix(".0")
    return folded(text) if len(text) > 2 or folded(text) in ("no", "ok") else text
