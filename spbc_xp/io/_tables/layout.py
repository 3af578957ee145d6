"""Whether a table's spectra lie in rows, in columns or in long form."""

from __future__ import annotations

import functools
import re
from collections import Counter

import numpy as np

from ..._base.numerals import is_text
from ..._base.options import OptionError, reading_option
from .._choice import Options, named
from .._spectra import ID_NAME
from .axis import AXIS_NAME, WAVELENGTH_NAME, Run, find_run, is_smooth_axis
from .grid import Row
from .long_columns import LongColumns, long_columns
from .orientation import banded_way, roughness, smoother_way
from .table import Table

_HEADER_ROWS = 6
_SERIES_NAME = re.compile(r"time|temp|conc|depth|dose|\b(t|s|min|ph)\b")


class Layout:
    """`across` is the axis in a header, and `down` the axis in `axis_column`, if any."""

    def __init__(self, table: Table, options: Options) -> None:
        self.table, self.options = table, options
        self.notation = table.notation(options.decimal)
        self.axis_header: list[str] = []
        found = self._named_axis() if options.axis_column is None else self._chosen_axis()
        self.axis_column, self.names_wavelengths = found or 0, found is not None
        self.down = self._axis_down()
        self.across = self._take_header()
        self.headers = [] if options.header is False else self._header_rows()

    def _header_rows(self) -> list[list[str]]:
        """The last unbroken group of rows that span the table. The names come first."""
        rows: list[list[str]] = []
        line = 0
        for row in self.table.above[-_HEADER_ROWS:]:
            cells = self._aligned(row)
            if cells:
                rows, line = [*rows, cells] if row.line <= line + 1 else [cells], row.line
        names = next(
            (cells for cells in rows if AXIS_NAME.search(cells[self.axis_column].casefold())), None
        )
        return sorted(rows, key=lambda cells: cells is not names)

    def _aligned(self, row: Row) -> list[str] | None:
        """A header's cells over the table's columns. None for a title."""
        cells, width = row.cells, self.table.width
        if width <= 3 and cells[0].endswith((":", "=")):
            return None
        if len(cells) > width and all(cells[: 2 * width : 2]) and not any(cells[1::2]):
            cells = cells[::2]  # Renishaw puts two tabs between the names, and one between numbers
        if len(cells) == width - 1 and width > 2:  # R leaves out the cell above its row names
            cells = ["", *cells]
        fits = len(cells) >= width and not any(cells[width:])
        return cells[:width] if fits and sum(map(bool, cells)) > width / 2 - (width == 2) else None

    def _spanning_rows(self) -> list[list[str]]:
        """Those just above the numbers that may be headers."""
        return list(filter(None, map(self._aligned, self.table.above[-_HEADER_ROWS:])))

    def whole_rows(self) -> list[Row]:
        return [row for row in self.table.sample if len(row.cells) >= self.table.width]

    def _named_axis(self) -> int | None:
        """The first numeric column that a header calls wavelengths, or the like."""
        for cells in self._spanning_rows():
            found = [j for j in self.table.numeric if WAVELENGTH_NAME.search(cells[j].casefold())]
            if found:
                return found[0]
        return None

    def _chosen_axis(self) -> int:
        wanted, width = self.options.axis_column, self.table.width
        if isinstance(wanted, str):
            names = [cell for cells in self._spanning_rows() for cell in cells]
            return named([wanted], names, "axis_column")[0] % width
        if not 1 <= (wanted or 0) <= width:
            raise OptionError(
                reading_option("axis_column"), f" is {wanted}, but there are {width} columns"
            )
        return (wanted or 0) - 1

    @functools.cached_property
    def long_columns(self) -> LongColumns:
        everything, options = list(range(self.table.width)), self.options
        rows = self._spanning_rows()
        is_names = (cells for cells in rows if any(is_text(cells[j]) for j in self.table.numeric))
        names = max(is_names, key=_names_axes, default=[""] * len(everything))
        return long_columns(
            names,
            self.table.numeric,
            self.sample_values(everything).T.__getitem__,
            None if options.axis_column is None else self.axis_column,
            None if options.signal in (None, ["all"]) else list(options.signal or ()),
        )

    def sample_values(self, columns: list[int], rows: list[Row] | None = None) -> np.ndarray:
        rows = self.whole_rows()[:200] if rows is None else rows
        plain = [[self.notation.plain(row.cells[j]) or "nan" for j in columns] for row in rows]
        return np.array(plain, dtype=float).reshape(-1, len(columns))

    def _axis_down(self) -> Run | None:
        cells = [row.cells[self.axis_column] for row in self.whole_rows()]
        run = find_run(cells, self.notation)
        if run and not run.is_ordered:  # the first row may be a header
            run = find_run(cells, self.notation, list(range(1, len(cells))))
        return run if run and run.is_ordered and len(run.places) > len(cells) / 2 else None

    def _take_header(self) -> Run | None:
        """The axis in a header. A header of numbers moves from the table's body to above it.

        A first row of numbers is a header if a word or a gap stands where the rows below have
        numbers, or if it is an axis by `_is_bare_axis`. Under another header it must be more than
        that, since it may be a row of analytes.
        """
        table, wanted = self.table, self.options.header
        if wanted is False:
            return None
        for row in reversed(table.above[-_HEADER_ROWS:]):
            run = (cells := self._aligned(row)) and self._axis_in(cells)
            if cells and run and self.is_axis(run) and len(run.places) > len(table.numeric) / 3:
                self.axis_header = cells
                return run
        if table.starts_damaged and not wanted:
            return None
        first = table.sample[0]
        cells = self._aligned(first) or []
        run = self._axis_in(cells) if cells else None
        over_numbers = [cells[j] for j in table.numeric if j < len(cells)]
        is_axis = run is not None and self.is_axis(run)
        runs_down = self.down is not None and self.down.doubt <= 1
        names_axis = bool(cells and is_text(cells[0]) and AXIS_NAME.search(cells[0].casefold()))
        outranks = names_axis or (run is not None and run.is_even and not runs_down)
        if any(map(self._aligned, table.above[-1:])) and not outranks:
            return None  # the header is above, and this is a spectrum or a row of analytes
        if not wanted and self._looks_long():
            return None
        # Among numbers that are no axis, text is a damaged cell, unless it is in the corner.
        named = any(map(is_text, over_numbers if is_axis else cells[:1] * (0 in table.numeric)))
        named = named or (is_axis and not cells[0])
        if not (wanted or named or self._is_bare_axis(run, cells)):
            return None
        body = table.sample[1:]
        while body and table.holds_units(body[0]):
            body = body[1:]
        table.above, table.sample, self.axis_header = [*table.above, first], body, cells
        return run

    def is_axis(self, header: Run) -> bool:
        """Whether it is in order, or is an axis out of order: even, or smoothing the spectra."""
        if header.is_ordered:
            return True
        has_rival = self.down is not None and self.down.doubt <= 0 and self.options.layout != "rows"
        if has_rival or len(header.places) < 10 or not header.in_order.is_ordered:
            return False
        if header.is_shuffled and not header.in_order.counts_up:  # as sample numbers would
            return True
        given, ordered = (self.sample_values(r.places[:300])[1:] for r in (header, header.in_order))
        return len(given) > 0 and roughness(given, 1) > 3 * roughness(ordered, 1)

    def _axis_in(self, cells: list[str]) -> Run | None:
        span = self.options.channels
        among = None if span is None else list(range(span[0] - 1, min(span[1], len(cells))))
        return find_run(cells, self.notation, among)

    def _is_bare_axis(self, run: Run | None, cells: list[str]) -> bool:
        """Whether a first row is an axis although nothing in it names a numeric column.

        Even steps show it, unless the rows below have them too, as smooth baselines may.
        """
        if run is None or not self.is_axis(run):
            return False
        if run.is_shuffled or (is_text(cells[0]) and ID_NAME.fullmatch(cells[0].casefold())):
            return True
        if len(run.places) < 6 and self.down and self.down.places[0] == 0:
            return False
        below = self.sample_values(run.places[:300])[1:3]
        if not run.is_even:
            return _stands_apart(run.values[:300], below)
        lookalike = len(below) == 0 or all(Run(row).is_even for row in below)
        if lookalike and (len(below) == 0 or abs(below[0, 0] - run.values[0]) < np.ptp(run.values)):
            raise OptionError(
                "its first row could be the axis or a spectrum: settle it with ",
                reading_option("header", "yes", "no"),
            )
        return True

    def detect(self) -> str:
        """Options come first, then the marks of long form, then the two possible axes."""
        table, across, down, options = self.table, self.across, self.down, self.options
        if table.width == 1:
            return "columns"
        if options.channels:
            return "rows"
        if not (across and across.is_even) and self._looks_long():
            return "long"
        is_one_pair = down and table.width == 2 and 0 in table.numeric
        if is_one_pair or options.axis_column is not None or (options.signal and not across):
            return "columns"
        if self._has_second_axis():
            return "columns"
        doubts = self._doubts()
        if not down and self.names_wavelengths and doubts.get("rows", 9) > 1:
            return "columns"  # a named axis that is out of order
        if not across and not self.headers and (not down or down.prefix):
            if self._smoother_way(table.numeric) != "columns":
                return "rows"  # a bare matrix
        elif (found := self._by_votes(_least_doubtful(doubts))) and not self._is_belied(found):
            return found
        if not across and self.headers and doubts.get("columns", 9) > 2:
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

    def _has_second_axis(self) -> bool:
        """One beside pixel numbers, or at the head of the next pair, in a table that is long.

        A channel may rise evenly from sample to sample, but then its neighbours do too.
        """
        table, down = self.table, self.down
        if (
            not down
            or table.width < 3
            or table.length < 2 * table.width
            or (self.across and self.across.doubt < 2)
        ):
            return False
        smooth = [*map(is_smooth_axis, self.sample_values(list(range(table.width))[:8]).T)]
        if down.is_index:
            return (
                smooth[0] and smooth[1] and not any(smooth[4:] or smooth[-1:]) and not self.headers
            )
        return table.width % 2 == 0 and all(smooth[::2]) and not any(smooth[1::2])

    @property
    def _corner(self) -> str:
        header = self.axis_header if self.across else (self.headers or [[""] * self.table.width])[0]
        return header[self.axis_column].casefold()

    def _doubts(self) -> dict[str, int]:
        """For each layout whose axis is there, how much that axis looks like sample IDs."""
        across, down, corner = self.across, self.down, self._corner
        doubts = {"rows": across.doubt} if across else {}
        if not down:
            return doubts
        doubt = down.doubt
        if AXIS_NAME.search(corner):  # the corner names the first column
            doubt -= 2
        elif across and corner:
            doubt += 3 if ID_NAME.fullmatch(corner) else 1
        if across and len(across.places) < self.table.width - 1:  # analytes beside channels
            doubt += 2
        if not self.headers and self._smoother_way(self.table.numeric[1:]) == "rows":
            doubt += 2  # a bare matrix whose first channel happens to rise
        return doubts | {"columns": doubt}

    def _by_votes(self, by_labels: str | None) -> str | None:
        """If both edges would pass for an axis, as in a time series, the labels are not enough.

        They then have one vote among others, and are overruled only by a lead of two.
        """
        across, down, corner, table = self.across, self.down, self._corner, self.table
        is_named = AXIS_NAME.search(corner) or (corner and ID_NAME.fullmatch(corner))
        if not (across and down) or is_named or {across.doubt, down.doubt} - {0, 1}:
            return by_labels
        channels = across.places[:: 1 + len(across.places) // 300]
        votes = Counter(
            [by_labels, *2 * [banded_way(self.sample_values(channels, table.spread(100)))]]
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

    def _is_belied(self, layout: str) -> bool:
        """Whether the bands run the other way, under labels that may well be times or doses.

        Those have no name or unit of an axis, and are few or start from about 0.
        """
        table, run = self.table, self.across if layout == "rows" else self.down
        if run is None or run.doubt < 0 or AXIS_NAME.search(self._corner):
            return False
        is_few = (len(run.places) if layout == "rows" else table.length) <= 6
        has_rival = self.down is not None if layout == "rows" else len(table.numeric) > 8
        if not has_rival or not (is_few or np.abs(run.values).min() < 2):
            return False
        columns = [j for j in table.numeric if j != self.axis_column]
        values = self.sample_values(columns[:: 1 + len(columns) // 300], table.spread(300))
        return banded_way(values) not in (None, layout)

    def _smoother_way(self, columns: list[int]) -> str | None:
        return smoother_way(self.sample_values(columns[:300]))

    def _looks_long(self) -> bool:
        """Keys that stay the same while another column runs along an axis."""
        if not 3 <= self.table.width <= 12 or len(self.table.numeric) < 2:
            return False
        position, _, _, keys = self.long_columns
        groups: dict[tuple[str, ...], list[str]] = {}
        for row in self.whole_rows():
            groups.setdefault(tuple(row.cells[j] for j in keys), []).append(row.cells[position])
        longest = max(groups.values(), key=len, default=[])
        run = find_run(longest, self.notation)
        if run is None or len(groups) > len(self.table.sample) / 3 + 1:
            return False
        return run.is_ordered or (self.names_wavelengths and len(set(longest)) == len(longest))

    def names(self, columns: list[int]) -> list[str]:
        rows = [self.axis_header] if self.across else []
        return [
            next((cells[j] for cells in [*rows, *self.headers] if cells[j]), "") for j in columns
        ]

    def column_names(self, columns: list[int]) -> list[str]:
        """As they stand in the row that names the axis."""
        return [self.headers[0][j] if self.headers else "" for j in columns]

    def heading(self, column: int) -> str:
        """All that stands over a column, its unit included."""
        return " ".join(cells[column] for cells in self.headers)

    def titles_of_pairs(self) -> list[str] | None:
        """For each column, from a row above the names that has a title over each pair."""
        width = self.table.width
        for row in self.table.above[-len(self.headers) - 1 : -1] if self.headers else ():
            cells = row.cells
            if (
                width >= 4
                and len(cells) >= width - 1
                and all(cells[:width:2])
                and not any(cells[1::2])
            ):
                return [cells[j - j % 2] for j in range(width)]
        return None

    def describe(self, layout: str) -> str:
        table = self.table
        parts = [layout, table.grid.kind] + ["decimal commas"] * (self.notation.decimal == ",")
        skipped = max(0, len(table.above) - len(self.headers)) + table.footer
        return ", ".join(parts + [f"{skipped} title or footer line(s) skipped"] * bool(skipped))


def _least_doubtful(doubts: dict[str, int]) -> str | None:
    """It must be plausible by itself, and ahead. Numbered channels are, far ahead."""
    if not doubts:
        return None
    (best, least), *others = sorted(doubts.items(), key=lambda entry: entry[1])
    if least <= 1 and all(least < doubt for _, doubt in others):
        return best
    return best if best == "rows" and least == 2 and all(d >= 4 for _, d in others) else None


def _stands_apart(first: np.ndarray, below: np.ndarray) -> bool:
    """An uneven first row is an axis if it never turns, and is far from rows that are alike."""
    steps = np.diff(first)
    if len(below) < 2 or steps.size < 7 or not ((steps > 0).all() or (steps < 0).all()):
        return False
    below = np.nan_to_num(below)
    if any(Run(row).is_ordered for row in below):
        return False
    return bool(np.abs(first - below[0]).mean() > 5 * np.abs(below[0] - below[1]).mean())


def _names_axes(cells: list[str]) -> bool:
    return any(WAVELENGTH_NAME.search(cell.casefold()) for cell in cells)
