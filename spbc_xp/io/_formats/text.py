"""Delimited text, and text with a section of titles and pairs for each spectrum."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ..._inputs.quantities import Notation, detect_notation, is_number
from .._choice import ReadOptions, check_one_axis, named, not_chosen, passed_over
from .._source import Source
from .._spectra import Spectra, assemble
from .._tables.axis import is_single_axis
from .._tables.detection import spectra_in
from .._tables.encoding import is_text
from .._tables.grid import Row, TextGrid
from .._tables.table import no_number
from .._units import known, position_unit


def recognises(source: Source) -> bool:
    return is_text(source.head)


def read(source: Source, options: ReadOptions) -> Spectra:
    """As one table, unless that fails or gives an axis that turns back, as sections do."""
    grid = TextGrid(source.mapped(), options)
    try:
        spectra = spectra_in(grid, options)
    except ValueError:
        if options.layout in (None, "columns") and (sections := from_sections(grid, options)):
            return sections
        raise
    steps = np.diff(spectra.axis)
    turns_back = spectra._axis_name is not None and (steps > 0).any() and (steps < 0).any()
    return (turns_back and from_sections(grid, options)) or spectra


_SETTING = re.compile(r"[#\s]*([^=:\t]{1,60}?)\s*[=:\t]\s*(.*)")
_LABEL = re.compile(r"(sample|spectrum)?[\W_]*(title|name|label|id)|sample", re.IGNORECASE)
_FEWEST_PAIRS, _MOST_PAIRS, _MOST_TITLES = 5, 200_000, 2_000


class _Section(NamedTuple):
    titles: list[str]
    axis: np.ndarray
    values: np.ndarray


def from_sections(grid: TextGrid, options: ReadOptions) -> Spectra | None:
    """None unless titles divide it, and the axis starts again after them.

    One spectrum with a damaged line is divided too, but there the axis goes on.
    """
    sections: list[_Section] = []
    for section in _sections(grid, options):
        if section is None or (sections and not _is_another(sections[0], section)):
            return None
        sections.append(section)
    if len(sections) < 2:
        return None
    columns = _settings(sections)
    labels = dict(columns).get("label") or [f"section {i + 1}" for i in range(len(sections))]
    chosen = named(options.signal or ["all"], labels)
    first = sections[chosen[0]]
    check_one_axis([section.axis for section in sections], labels, chosen)
    unit_lines = (title for title in first.titles if re.search(r"(?i)^\W*(x|wave|raman)", title))
    return assemble(
        np.array([sections[i].values for i in chosen]),
        first.axis,
        [(name, [cells[i] for i in chosen]) for name, cells in columns],
        f"in sections, {grid.kind}" + passed_over(not_chosen(labels, chosen)),
        units=known(axis=position_unit(" ".join(unit_lines))),
        _wording="\n".join(first.titles),
    )


def _sections(grid: TextGrid, options: ReadOptions) -> Iterator[_Section | None]:
    """None as soon as the text proves to be something else."""
    titles: list[str] = []
    notation: Notation | None = None
    for has_numbers, group in groupby(grid.rows(), lambda row: is_number(row.cells[0])):
        rows = []
        for row in group:
            rows.append(row)
            is_wide = has_numbers and len(rows) > _FEWEST_PAIRS and any(row.cells[2:])
            if is_wide or len(rows) > (_MOST_PAIRS if has_numbers else _MOST_TITLES):
                yield None
                return
        if not has_numbers or len(rows) < _FEWEST_PAIRS:
            if has_numbers and all(len(row.cells) == 2 and is_number(row.cells[1]) for row in rows):
                yield None  # pairs that a damaged line has cut off, which must not pass for titles
            titles += map(grid.text_of, rows)
            continue
        if 2 * sum(len(row.cells) < 2 or any(row.cells[2:]) for row in rows) > len(rows):
            yield None
            return
        cells = (cell for row in rows[:1000] for cell in row.cells)
        notation = notation or detect_notation(cells, options.decimal, grid.comma_is_usual)
        axis, values = np.array([_pair(row, notation) for row in rows], float).T
        yield _Section(titles, axis, values) if is_single_axis(axis, False) else None
        titles = []


def _pair(row: Row, notation: Notation) -> list[str | None]:
    if len(row.cells) < 2 or any(row.cells[2:]):
        raise ValueError(
            f"line {row.line} is damaged: it is no pair of position and intensity. Mend it"
        )
    pair = [notation.plain(cell) for cell in row.cells[:2]]
    if None in pair:
        raise no_number(row, pair.index(None), notation)
    return pair


def _is_another(first: _Section, later: _Section) -> bool:
    """It covers most of the first one's range, or is announced by the same line."""
    low, high = max(first.axis.min(), later.axis.min()), min(first.axis.max(), later.axis.max())
    is_announced = (
        len(later.titles) > 1
        and later.titles[-1:] == first.titles[-1:]
        and later.titles[-1][0] == "["
    )
    return is_announced or bool(high - low > min(np.ptp(first.axis), np.ptp(later.axis)) / 2)


def _settings(sections: list[_Section]) -> list[tuple[str, list[str]]]:
    """The label of each section, and the settings that differ between them."""
    found = [
        {match[1]: match[2] for match in map(_SETTING.fullmatch, section.titles) if match}
        for section in sections
    ]
    columns = {key: [own.get(key, "") for own in found] for key in found[-1]}
    labels = columns.pop(next(filter(_LABEL.fullmatch, columns), ""), None)
    if labels is None:
        shared = set.intersection(*(set(section.titles) for section in sections))
        own = (
            [t for t in s.titles if t not in shared and not _SETTING.fullmatch(t)] for s in sections
        )
        labels = [titles[-1].strip("#[] ") if titles else "" for titles in own]
    differing = [(key, cells) for key, cells in columns.items() if len(set(cells)) > 1]
    return [("label", labels)] * any(labels) + differing
