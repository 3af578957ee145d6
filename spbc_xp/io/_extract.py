"""Taking the spectra out of a table whose layout is known."""

from __future__ import annotations

import dataclasses

import numpy as np
import pandas as pd

from .._base.messages import warn
from .._base.numerals import is_number, is_text
from ._axis import AXIS_NAME, Run, find_run, stray_ends
from ._grid import SheetGrid, TextGrid
from ._layout import Layout
from ._spectra import Options, Spectra, assemble, listing
from ._table import Table

_SUMMARY_WORDS = ("total", "sum", "mean", "average", "std", "sd", "median")


def spectra_in(grid: TextGrid | SheetGrid, options: Options) -> Spectra:
    layout = Layout(Table(grid), options)
    if not layout.table.sample:
        raise ValueError("it has a header but no spectra")
    spectra = LAYOUTS[options.layout or layout.detect()](layout)
    cells = (cell for row in layout.table.above for cell in row.cells if is_text(cell))
    # The name of an analyte says nothing of the spectra.
    titles = dict.fromkeys(cell for cell in cells if cell not in spectra.metadata.columns)
    return dataclasses.replace(spectra, _wording="\n".join(titles))


def _from_rows(layout: Layout) -> Spectra:
    table, run, span = layout.table, layout.across, layout.options.channels
    if span and span[1] > table.width:
        raise ValueError(f"--channels ends at {span[1]}, but there are {table.width} columns")
    channels = list(range(span[0] - 1, span[1])) if span else run.places if run else table.numeric
    run = run if run and run.places == channels else None
    strays = [] if span else _doubtful_channels(layout, run, channels)
    if strays:
        raise ValueError(
            f"column {strays[0] + 1} may be a channel, or an ID or analyte: say which columns "
            "hold the spectra with --channels FIRST:LAST"
        )
    if run and not layout.is_axis(run):
        raise ValueError(
            "its channels are not in order of position: sort its columns, or if they are samples, "
            "use --layout columns"
        )
    others = sorted(set(range(table.width)) - set(channels))
    values, parsed = table.parse(others, layout.notation)
    texts = [column.tolist() for column in parsed]
    if run:  # the header comes again where files were joined
        again = np.flatnonzero(values[:, -1] == run.values[-1])
        again = again[(values[again] == run.values).all(axis=1)]
        if again.size:
            values = np.delete(values, again, axis=0)
            texts = [np.delete(np.array(cells, object), again).tolist() for cells in texts]
    if any(cells[-1].casefold().rstrip(":") in _SUMMARY_WORDS for cells in texts[:1]):
        warn(
            f"the last row, {texts[0][-1]!r}, was read as a spectrum: delete it if it is a summary"
        )
    pairs = zip(layout.names(others), texts, strict=True)
    columns = [(name, cells) for name, cells in pairs if name or any(cells)]
    return assemble(
        values,
        run.values if run else None,
        columns,
        layout.describe("in rows"),
        layout.notation,
        _labels=layout.names(channels) if run else None,
        _places=others if len(columns) == len(others) else None,
    )


def _doubtful_channels(layout: Layout, run: Run | None, channels: list[int]) -> list[int]:
    if run and not run.is_index:
        inner = [j for j in layout.table.numeric if channels[0] < j < channels[-1]]
        unnamed = [j for j in inner if not layout.axis_header[j]]
        return (
            stray_ends(run.in_order)
            + unnamed
            + _continuing(layout, channels)
            + _continuing(layout, channels[::-1])
        )
    # With no wavelengths to go by, look for a jump in the values near either end.
    down = layout.down
    strays = [0] if down and down.counts_up and channels[0] == 0 else []
    if len(channels) > 5:
        jumps = np.median(np.abs(np.diff(np.nan_to_num(layout.sample_values(channels)))), axis=0)
        edge = min(16, jumps.size // 3)
        limit = 5 * jumps[edge:-edge].max()
        ends = [*range(edge), *range(-1, -edge - 1, -1)]
        strays += [channels[i] for i in ends if jumps[i] > limit > 0]
    return strays


def _continuing(layout: Layout, channels: list[int]) -> list[int]:
    """The column before these channels, if it has no proper name and carries on the spectra."""
    before = channels[0] + (-1 if channels[0] < channels[1] else 1)
    if before not in layout.table.numeric or before == 0:
        return []
    name = layout.axis_header[before]
    values = layout.sample_values([before, *channels[:6]])
    jumps = np.median(np.abs(np.diff(np.nan_to_num(values))), axis=0)
    is_named = is_text(name) and name[0].isalpha() and not any(map(str.isdigit, name))
    return [before] if not is_named and jumps[0] < 3 * jumps[1:].max() else []


def _from_columns(layout: Layout) -> Spectra:
    table, headers = layout.table, layout.headers
    at = layout.axis_column
    corner = headers[0][at] if headers else ""
    named_axis = bool(AXIS_NAME.search(corner.casefold()))
    has_axis = table.width > 1 and (
        layout.down is not None or at not in table.numeric or named_axis
    )
    own = [j for j in range(table.width) if j != at or not has_axis]
    suspects = set(own) - {j for j in table.numeric if j >= at}
    aside = [j for j in sorted(suspects) if _is_no_spectrum(layout, j)]
    if aside:
        warn(
            f"column {listing(j + 1 for j in aside)} holds text or a running number, and was "
            "left out"
        )
    own = sorted(set(own) - set(aside))
    columns = [
        (cells[at] if i else "label", [cells[j] for j in own]) for i, cells in enumerate(headers)
    ]
    labelled = has_axis and not all(is_number(row.cells[at]) for row in layout.whole_rows())
    as_text = sorted([*aside, *[at] * labelled])
    values, texts = table.parse(as_text, layout.notation)
    axis = None
    if labelled:
        texts = [texts[as_text.index(at)].tolist()]
        run = find_run(texts[0], layout.notation)
        if run is None:
            raise ValueError("its first column holds no wavelengths: is --layout right?")
        if len(run.places) < len(values) and not run.prefix:
            table.refuse_spoilt(at, set(filter(is_text, texts[0][run.places[0] : run.places[-1]])))
        for i in sorted(set(range(len(values))) - set(run.places)):  # rows of analytes
            spelt = ["" if np.isnan(value) else repr(value) for value in values[i].tolist()]
            columns.append((texts[0][i], [s.replace(".", layout.notation.decimal) for s in spelt]))
        axis, values = run.values, values[run.places]
    elif has_axis:
        place = at - sum(j < at for j in aside)
        axis = values[:, place].copy()
        values = np.delete(values, place, axis=1) if place else values[:, 1:]
    if axis is not None:
        if np.isnan(axis).any():
            table.refuse_spoilt(at)
        if not _is_single_axis(axis, layout.names_wavelengths):
            raise ValueError("its first column is not one ordered axis: split or sort the file")
        if any(np.array_equal(column, axis) for column in values.T[values[-1] == axis[-1]]):
            raise ValueError("it repeats its axis in further columns: keep only the first of them")
    how = layout.describe("in columns")
    values = np.ascontiguousarray(values.T)
    return assemble(values, axis, columns, how, layout.notation, _axis_name=corner)


def _is_no_spectrum(layout: Layout, column: int) -> bool:
    if column < layout.axis_column and column in layout.table.numeric:
        return Run(layout.sample_values([column])[:, 0]).counts_up
    cells = [row.cells[column] for row in layout.whole_rows()[:50]]
    return column not in layout.table.numeric and any(map(is_text, cells))


def _from_long_form(layout: Layout) -> Spectra:
    """Two columns are position and intensity. The others name the spectrum."""
    position, intensity = layout.long_columns()
    keys = [j for j in range(layout.table.width) if j not in (position, intensity)]
    if not keys:
        return _from_columns(layout)
    numbers, texts = layout.table.parse(keys, layout.notation)
    codes = pd.factorize(texts[0].codes)[0]
    for column in texts[1:]:
        codes = pd.factorize(codes * len(column.categories) + column.codes)[0]
    if (codes[1:] < codes[:-1]).any():
        order = np.argsort(codes, kind="stable")
        numbers, texts = numbers[order], [column[order] for column in texts]
    sizes = np.bincount(codes)
    names_of = [column[sizes.cumsum() - sizes].tolist() for column in texts]
    odd = np.flatnonzero(sizes != sizes[0])
    if odd.size == 0:
        axes, values = numbers.T.reshape(2, sizes.size, -1)[:: 1 if position < intensity else -1]
        odd = np.flatnonzero((axes != axes[0]).any(axis=1))
    if odd.size:
        key, first = (", ".join(cells[i] for cells in names_of) for i in (odd[0], 0))
        raise ValueError(f"spectrum {key!r} is not on the axis of {first!r}: give them one axis")
    if not _is_single_axis(axes[0], layout.names_wavelengths):
        raise ValueError("its spectra share a key, or are unordered: give each its own ID")
    names = [name or f"key {j + 1}" for j, name in enumerate(layout.names(keys))]
    columns = list(zip(names, names_of, strict=True))
    how = layout.describe("in long form")
    return assemble(np.ascontiguousarray(values), axes[0], columns, how, layout.notation)


def _is_single_axis(axis: np.ndarray, is_named: bool) -> bool:
    """Out of order, it must be called wavelengths and have no repeats, or else be even."""
    starts_again = (axis[3:] == axis[0]).any() and (axis[1:] != axis[0])[:3].all()
    if np.isnan(axis).any() or starts_again:
        return False
    run = Run(axis)
    return run.is_ordered or run.is_shuffled or (is_named and np.unique(axis).size == axis.size)


LAYOUTS = {"rows": _from_rows, "columns": _from_columns, "long": _from_long_form}
