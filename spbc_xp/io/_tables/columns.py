"""Taking the spectra out of a table that has a column for each."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._base.messages import OptionError, reading_option, warn
from ..._inputs.footers import footer_length, names_statistic
from ..._inputs.labels import same_axis
from ..._inputs.quantities import is_text
from .._choice import different_axes, listing, named, passed_over
from .._spectra import Spectra, assemble, spelt
from .._units import agreed, known, position_unit, value_unit
from .axis import AXIS_NAME, find_run, is_single_axis
from .axis_columns import AxisColumns
from .layout import TableLayout
from .signals import spectra_among


class _NumberColumns(NamedTuple):
    """The columns that hold numbers."""

    places: list[int]  # in the table
    values: np.ndarray
    lead: int | None  # which of them the layout took for the axis
    analytes: list[tuple[str, np.ndarray]]  # rows that are labelled by a word


def from_columns(layout: TableLayout) -> Spectra:
    block, signal = _numbers(layout), layout.options.signal
    if layout.table.width == 1 and not layout.options.skip_rows and layout.options.header is None:
        _refuse_preamble(block.values[:, 0])
    names = layout.column_names(block.places)
    labels = _labels(layout, block.places)
    axes = AxisColumns(names, block.values, block.lead)
    main = axes.best() if layout.options.axis_column is None else block.lead
    if axes.doubtful and signal is None and layout.options.axis_column is None:
        raise axes.refuse_doubt(labels[axes.doubtful[0]])
    own = [j for j in range(len(names)) if j not in axes] or [
        j for j in range(len(names)) if j != main
    ]
    if signal is not None and list(signal) != ["all"]:
        own = [j for j in named(signal, labels) if j not in axes] or named(signal, labels)
    groups = {} if main is None else axes.groups(main, own)
    if signal is None:
        is_raman = main is not None and axes.is_shift(main)
        own = [
            j
            for group in groups.values() or [own]
            for j in spectra_among(
                {k: names[k] for k in group}, block.values.T.__getitem__, is_raman
            )
        ]
        if names_statistic(names[own[-1]]):  # as in a table's last rows
            titles, values = [[names[j] for j in own]], block.values.T[own]
            own = own[: len(own) - footer_length(titles, values, trusts_words=False)]
    _warn_of_text(layout, block, [j for j in range(len(names)) if j != main and axes.are_pixels(j)])

    values, axis, corner, remarks = block.values, None, "", ""
    if groups:
        for head, signals in groups.items():
            lacks_position = np.isfinite(values[np.isnan(values[:, head]), signals[0]]).any()
            if np.isinf(values[:, head]).any() or (lacks_position and len(groups) > 1):
                layout.table.refuse_spoilt(block.places[head])
        at = _common_axis(groups, values, labels)
        rows = _rows_with_positions(layout, block, axes, at, own)
        axis, corner = values[rows, at].copy(), names[at]
        if not is_single_axis(axis, layout.names_wavelengths):
            raise ValueError(
                f"its column {block.places[at] + 1} is not one ordered axis: split or sort the file"
            )
        lacking, values = len(values) - axis.size, values[rows]
        remarks = f", {lacking} row(s) without a position left out" * bool(lacking)
    elif layout.headers:
        corner = layout.headers[0][layout.axis_column]
    unused = sorted(set(range(len(names))) - {*own, *groups})
    places = [block.places[j] for j in own]
    is_run = own == list(range(own[0], own[-1] + 1))
    return assemble(
        np.ascontiguousarray((values[:, own[0] : own[-1] + 1] if is_run else values[:, own]).T),
        axis,
        _metadata(layout, block, own),
        layout.describe("in columns") + remarks + passed_over(labels[j] for j in unused),
        layout.notation,
        units=known(
            axis=agreed(position_unit(layout.heading(block.places[j])) for j in groups),
            values=agreed(value_unit(layout.heading(j)) for j in places[:100]),
        ),
        _axis_name=corner,
    )


def _numbers(layout: TableLayout) -> _NumberColumns:
    table, at = layout.table, layout.axis_column
    is_named = AXIS_NAME.search(layout.column_names([at])[0].casefold()) or layout.names_wavelengths
    has_axis = table.width > 1 and (layout.down is not None or at not in table.numeric or is_named)
    rows = layout.whole_rows()
    words = [
        j
        for j in sorted(set(range(table.width)) - set(table.numeric))
        if not (j == at and has_axis) and any(is_text(row.cells[j]) for row in rows[:50])
    ]
    places = sorted(set(range(table.width)) - set(words))
    lead = places.index(at) if has_axis else None
    if lead is None or not any(is_text(row.cells[at]) for row in rows):
        return _NumberColumns(places, table.parse(words, layout.notation)[0], lead, [])
    as_text = sorted([*words, at])
    values, texts = table.parse(as_text, layout.notation)
    cells = texts[as_text.index(at)].tolist()
    run = find_run(cells, layout.notation)
    if run is None:
        raise OptionError("its first column holds no wavelengths: check ", reading_option("layout"))
    if len(run.places) < len(values) and not run.prefix:
        # A row of analytes lies at either end, and has its name in the first column.
        inner = cells if at else cells[run.places[0] : run.places[-1]]
        table.refuse_spoilt(at, set(filter(is_text, inner)))
    others = sorted(set(range(len(values))) - set(run.places))
    analytes = [(cells[i], np.insert(values[i], lead, np.nan)) for i in others]
    return _NumberColumns(
        places, np.insert(values[run.places], lead, run.values, axis=1), lead, analytes
    )


def _refuse_preamble(column: np.ndarray) -> None:
    """A first number that counts nearly all the rest, and is unlike them, is no intensity."""
    extra = column.size - column[0]
    if extra in range(1, 13) and column.size > 24:
        values = np.nan_to_num(column[int(extra) :], posinf=0, neginf=0)
        if (values % 1 > 0).mean() > 0.5 or abs(column[0] - values[0]) > 3 * np.ptp(values):
            raise OptionError(
                f"its first number counts the values after line {extra:.0f}: "
                "pass over that preamble with ",
                reading_option("skip_rows", f"{extra:.0f}"),
                ", or keep it with ",
                reading_option("header", "no"),
            )


def _labels(layout: TableLayout, places: list[int]) -> list[str]:
    """What users call the columns by. A name that is missing or shared gets more to go by."""
    names = layout.column_names(places)
    if all(names) and len(set(names)) == len(names):
        return names
    titles = layout.titles_of_pairs() or [""] * layout.table.width
    labels = [f"{titles[j]} {name}".strip() for j, name in zip(places, names, strict=True)]
    counts = dict(zip(*np.unique(labels, return_counts=True), strict=True))
    return [
        label if label and counts[label] == 1 else f"{label} column {j + 1}".strip()
        for j, label in zip(places, labels, strict=True)
    ]


def _metadata(
    layout: TableLayout, block: _NumberColumns, own: list[int]
) -> list[tuple[str, list[str]]]:
    places, at, headers = [block.places[j] for j in own], layout.axis_column, layout.headers
    columns = [
        (cells[at] if i else "label", [cells[j] for j in places]) for i, cells in enumerate(headers)
    ]
    if titles := layout.titles_of_pairs():
        signals = [("signal", cells) for _, cells in columns[:1]]
        columns = [("label", [titles[j] for j in places]), *signals, *columns[1:]]
    mark = layout.notation.decimal
    return columns + [
        (name, [cell.replace(".", mark) for cell in spelt(values[own])])
        for name, values in block.analytes
    ]


def _warn_of_text(layout: TableLayout, block: _NumberColumns, counters: list[int]) -> None:
    words = set(range(layout.table.width)) - set(block.places)
    if words:
        columns = sorted(words | {block.places[j] for j in counters})
        warn(
            f"column {listing(j + 1 for j in columns)} holds text or a running number, "
            "and was left out"
        )


def _common_axis(groups: dict[int, list[int]], values: np.ndarray, labels: list[str]) -> int:
    first, *others = groups
    has_position = np.isfinite(values[:, first])
    for other in others:
        ours, theirs = values[has_position, first], values[has_position, other]
        if np.isfinite(values[~has_position, other]).any() or not same_axis(ours, theirs):
            raise different_axes(labels[groups[first][0]], labels[groups[other][0]])
    return first


def _rows_with_positions(
    layout: TableLayout, block: _NumberColumns, axes: AxisColumns, at: int, own: list[int]
) -> slice:
    """An axis may be blank at its ends if another goes on there, as uncalibrated pixels do."""
    has_position = ~np.isnan(block.values[:, at])
    if has_position.all():
        return slice(None)
    rows = slice(int(has_position.argmax()), has_position.size - int(has_position[::-1].argmax()))
    ends = block.values[~has_position]
    goes_on = [j for j in range(ends.shape[1]) if j in axes and np.isfinite(ends[:, j]).all()]
    is_explained = any(map(axes.are_pixels, goes_on)) or (goes_on and np.isnan(ends[:, own]).all())
    if not (is_explained and has_position[rows].all()):
        layout.table.refuse_spoilt(block.places[at], skip=rows.start if is_explained else 0)
    return rows
