"""From a grid to its spectra, which may lie in rows, in columns or in long form."""

from __future__ import annotations

import dataclasses
import re
from collections import Counter

import numpy as np

from ..._base.messages import OptionError, reading_option
from ..._inputs.quantities import is_text
from .._choice import ReadOptions
from .._spectra import ID_NAME, Spectra
from .axis import AXIS_NAME, is_smooth_axis
from .columns import from_columns
from .grid import SheetGrid, TextGrid
from .layout import TableLayout
from .long_form import from_long_form
from .orientation import banded_way, smoother_way
from .rows import from_rows
from .table import Table

LAYOUTS = {"rows": from_rows, "columns": from_columns, "long": from_long_form}


def spectra_in(grid: TextGrid | SheetGrid, options: ReadOptions) -> Spectra:
    layout = TableLayout(Table(grid), options)
    if not layout.table.sample:
        raise ValueError("it has a header but no spectra")
    spectra = LAYOUTS[options.layout or detect(layout)](layout)
    cells = (cell for row in layout.table.above for cell in row.cells if is_text(cell))
    # The name of an analyte says nothing of the spectra.
    others = set(spectra.metadata.columns)
    if spectra._axis_name is not None:  # nor does that of a column that was passed over
        taken = {spectra._axis_name, *spectra._cells.to_numpy().ravel()}
        others |= {cell for header in layout.headers for cell in header} - taken
    titles = dict.fromkeys(cell for cell in cells if cell not in others)
    return dataclasses.replace(spectra, _wording="\n".join(titles))


_SERIES_NAME = re.compile(r"time|temp|conc|depth|dose|\b(t|s|min|ph)\b")


def detect(layout: TableLayout) -> str:
    """Options come first, then the marks of long form, then the two possible axes."""
    table, across, down, options = layout.table, layout.across, layout.down, layout.options
    if table.width == 1:
        return "columns"
    if options.channels:
        return "rows"
    if not (across and across.is_even) and layout.looks_long():
        return "long"
    is_one_pair = down and table.width == 2 and 0 in table.numeric
    if is_one_pair or options.axis_column is not None or (options.signal and not across):
        return "columns"
    if _has_second_axis(layout):
        return "columns"
    doubts = _doubts(layout)
    if not down and layout.names_wavelengths and doubts.get("rows", 9) > 1:
        return "columns"  # a named axis that is out of order
    if not across and not layout.headers and (not down or down.prefix):
        if _smoother_way(layout, table.numeric) != "columns":
            return "rows"  # a bare matrix
    elif (found := _by_votes(layout, _least_doubtful(doubts))) and not _is_belied(layout, found):
        return found
    if not across and layout.headers and doubts.get("columns", 9) > 2:
        raise OptionError(
            "no wavelengths were found in its header or first column: say which columns hold "
            "the spectra with ",
            reading_option("channels", "FIRST:LAST"),
            ", or use ",
            reading_option("layout", "columns"),
        )
    raise OptionError(
        "its spectra could be in rows or in columns: settle it with ",
        reading_option("layout", "rows", "columns"),
    )


def _has_second_axis(layout: TableLayout) -> bool:
    """One beside pixel numbers, or at the head of the next pair, in a table that is long.

    A channel may rise evenly from sample to sample, but then its neighbours do too.
    """
    table, down = layout.table, layout.down
    if (
        not down
        or table.width < 3
        or table.length < 2 * table.width
        or (layout.across and layout.across.doubt < 2)
    ):
        return False
    smooth = [*map(is_smooth_axis, layout.sample_values(list(range(table.width))[:8]).T)]
    if down.is_index:
        return smooth[0] and smooth[1] and not any(smooth[4:] or smooth[-1:]) and not layout.headers
    return table.width % 2 == 0 and all(smooth[::2]) and not any(smooth[1::2])


def _corner(layout: TableLayout) -> str:
    header = (
        layout.axis_header if layout.across else (layout.headers or [[""] * layout.table.width])[0]
    )
    return header[layout.axis_column].casefold()


def _doubts(layout: TableLayout) -> dict[str, int]:
    """For each layout whose axis is there, how much that axis looks like sample IDs."""
    across, down, corner = layout.across, layout.down, _corner(layout)
    doubts = {"rows": across.doubt} if across else {}
    if not down:
        return doubts
    doubt = down.doubt
    if AXIS_NAME.search(corner):  # the corner names the first column
        doubt -= 2
    elif across and corner:
        doubt += 3 if ID_NAME.fullmatch(corner) else 1
    if across and len(across.places) < layout.table.width - 1:  # analytes beside channels
        doubt += 2
    if not layout.headers and _smoother_way(layout, layout.table.numeric[1:]) == "rows":
        doubt += 2  # a bare matrix whose first channel happens to rise
    return doubts | {"columns": doubt}


def _by_votes(layout: TableLayout, by_labels: str | None) -> str | None:
    """If both edges would pass for an axis, as in a time series, the labels are not enough.

    They then have one vote among others, and are overruled only by a lead of two.
    """
    across, down, corner, table = layout.across, layout.down, _corner(layout), layout.table
    is_named = AXIS_NAME.search(corner) or (corner and ID_NAME.fullmatch(corner))
    if not (across and down) or is_named or {across.doubt, down.doubt} - {0, 1}:
        return by_labels
    channels = across.places[:: 1 + len(across.places) // 300]
    votes = Counter(
        [by_labels, *2 * [banded_way(layout.sample_values(channels, table.spread(100)))]]
    )
    votes["rows"] += sum(
        (
            len(across.places) > 3 * table.length,  # channels mostly outnumber samples
            down.values[0] == 0 != across.values[0],  # time starts at 0, and wavelengths do not
            _SERIES_NAME.search(corner) is not None,
        )
    )
    votes["columns"] += sum(
        (
            table.length > 3 * len(across.places),
            across.values[0] == 0 != down.values[0],
            across.has_foreign_name,  # such as RUN5100
        )
    )
    lead = votes["rows"] - votes["columns"]
    ahead = "rows" if lead > 0 else "columns"
    return ahead if abs(lead) > 1 else by_labels if lead == 0 or ahead == by_labels else None


def _is_belied(layout: TableLayout, way: str) -> bool:
    """Whether the bands run the other way, under labels that may well be times or doses.

    Those have no name or unit of an axis, and are few or start from about 0.
    """
    table, run = layout.table, layout.across if way == "rows" else layout.down
    if run is None or run.doubt < 0 or AXIS_NAME.search(_corner(layout)):
        return False
    is_few = (len(run.places) if way == "rows" else table.length) <= 6
    has_rival = layout.down is not None if way == "rows" else len(table.numeric) > 8
    if not has_rival or not (is_few or np.abs(run.values).min() < 2):
        return False
    columns = [j for j in table.numeric if j != layout.axis_column]
    values = layout.sample_values(columns[:: 1 + len(columns) // 300], table.spread(300))
    return banded_way(values) not in (None, way)


def _smoother_way(layout: TableLayout, columns: list[int]) -> str | None:
    return smoother_way(layout.sample_values(columns[:300]))


def _least_doubtful(doubts: dict[str, int]) -> str | None:
    """It must be plausible by itself, and ahead. Numbered channels are, far ahead."""
    if not doubts:
        return None
    (best, least), *others = sorted(doubts.items(), key=lambda entry: entry[1])
    if least <= 1 and all(least < doubt for _, doubt in others):
        return best
    return best if best == "rows" and least == 2 and all(d >= 4 for _, d in others) else None
