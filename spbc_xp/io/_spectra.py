"""What reading gives, and the options that steer it."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._base.numerals import MISSING, Notation
from .._methods.labels import places_of

ID_NAME = re.compile(
    r"|(.*[\W_])?(id|no|nr|name|label|index|code|file)|sample(id|name|s)?|unnamed: 0"
)


@dataclass(frozen=True)
class Options:
    layout: str | None = None
    header: bool | None = None
    channels: tuple[int, int] | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_rows: int = 0
    sheet: str | None = None
    variable: str | None = None
    channel_axis: int | str | None = None


@dataclass(frozen=True, eq=False)
class Spectra:
    """Spectra and their other columns, in file order.

    Attributes:
        values: (spectra, channels), with NaN for missing values.
        axis: The position of each channel, or 0, 1, 2, … if the file gives none.
        metadata: A pandas table with a row for each spectrum. IDs stay text.
        description: One line on how the file was read.
    """

    values: np.ndarray = field(repr=False)
    axis: np.ndarray = field(repr=False)
    metadata: pd.DataFrame = field(repr=False)
    description: str = ""
    # The rest lets a result be written as the input was.
    _cells: pd.DataFrame = field(default=None, repr=False)  # `metadata` as it was spelt
    _labels: list[str] | None = field(default=None, repr=False)  # `axis` as it was spelt
    _places: list[int] | None = field(default=None, repr=False)  # of metadata among all columns
    _axis_name: str | None = field(default=None, repr=False)  # set if spectra were in columns
    _shape: tuple[int, ...] | None = field(default=None, repr=False)  # of a map
    _has_axis: bool = field(default=True, repr=False)
    _wording: str = field(default="", repr=False)  # the file's titles and units


class Sweep(NamedTuple):
    """The setting that tells several results for one spectrum apart, such as lam."""

    name: str
    values: list[float]


def assemble(
    values: np.ndarray,
    axis: np.ndarray | None,
    columns: list[tuple[str, list[str]]],
    how: str,
    notation: Notation = Notation(),  # noqa: B008
    **private: Any,
) -> Spectra:
    """`columns` are (name, cells). `how` goes into the description."""
    names = unique_names([name for name, _ in columns])
    typed = {
        new: _typed(old, cells, notation) for new, (old, cells) in zip(names, columns, strict=True)
    }
    rows = pd.RangeIndex(len(values))
    return Spectra(
        values,
        np.arange(values.shape[1], dtype=float) if axis is None else np.asarray(axis, float),
        pd.DataFrame({name: column for name, (column, _) in typed.items()}, rows),
        how,
        pd.DataFrame({name: cells for name, (_, cells) in typed.items()}, rows, dtype=object),
        _has_axis=axis is not None,
        **private,
    )


def unique_names(names: list[str]) -> list[str]:
    result: list[str] = []
    for i, name in enumerate(names):
        base = name = name or ("id" if i == 0 else f"column {i + 1}")
        count = 1
        while name in result:
            count += 1
            name = f"{base} ({count})"
        result.append(name)
    return result


def _typed(name: str, cells: list[str], notation: Notation) -> tuple[np.ndarray, list[str]]:
    """A column as numbers if it holds nothing else and is no ID; and its cells for writing."""
    is_label = ID_NAME.fullmatch(name.casefold()) or any(
        re.fullmatch(r"0\d+|\d{16,}", c) for c in cells
    )
    for spelling in () if is_label else (notation, Notation("."), Notation(",")):
        plain = [spelling.plain(cell) for cell in cells]
        if None not in plain:
            kept = [
                cell if cell.casefold() in MISSING else str(p)
                for cell, p in zip(cells, plain, strict=True)
            ]
            return np.array(plain, dtype=float), kept
    return np.array([cell or None for cell in cells], dtype=object), cells


def find_column(table: pd.DataFrame, name: str) -> str | None:
    """Letter case and stray spaces are forgiven."""
    columns = table.columns.tolist()
    matches = [columns[j] for j in places_of(name, columns)]
    if len(matches) > 1:
        raise ValueError(f"{name!r} could be any of the columns {matches}: spell it exactly")
    return matches[0] if matches else None


def listing(items: Iterable[object], most: int = 8) -> str:
    texts = [str(item) for item in items]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")
