"""A table's headers, and the axes that may run along its top and down its side."""

from __future__ import annotations

import functools

import numpy as np

from ..._base.messages import OptionError, reading_option
from ..._inputs.quantities import is_text
from .._choice import ReadOptions, named
from .._spectra import ID_NAME
from .axis import AXIS_NAME, WAVELENGTH_NAME, Run, find_run
from .grid import Row
from .long_columns import LongColumns, long_columns
from .orientation import roughness
from .table import Table

_HEADER_ROWS = 6


class TableLayout:
    """`across` is the axis in a header, and `down` the axis in `axis_column`, if any."""

    def __init__(self, table: Table, options: ReadOptions) -> None:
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
        if not wanted and self.looks_long():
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

    def looks_long(self) -> bool:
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
