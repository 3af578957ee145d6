"""Whether a table's spectra lie in rows, in columns or in long form."""

from __future__ import annotations

import re

import numpy as np

from .._base.numerals import is_text
from ._axis import AXIS_NAME, WAVELENGTH_NAME, Run, find_run
from ._grid import Row
from ._spectra import ID_NAME, Options
from ._table import Table

_HEADER_ROWS = 6
_INTENSITY_NAME = re.compile("intens|absorb|reflect|transmi|counts|signal|value")


def _roughness(values: np.ndarray, axis: int) -> float:
    return float(np.median(np.abs(np.diff(np.nan_to_num(values), 2, axis=axis))))


class Layout:
    """`across` is the axis in a header, and `down` the axis in `axis_column`, if any."""

    def __init__(self, table: Table, options: Options) -> None:
        self.table, self.options = table, options
        self.notation = table.notation(options.decimal)
        self.axis_header: list[str] = []
        named = self._named_column(WAVELENGTH_NAME)
        self.axis_column, self.names_wavelengths = named or 0, named is not None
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
        if len(cells) == width - 1 and width > 2:  # R leaves out the cell above its row names
            cells = ["", *cells]
        fits = len(cells) >= width and not any(cells[width:])
        return cells[:width] if fits and sum(map(bool, cells)) > width / 2 - (width == 2) else None

    def whole_rows(self) -> list[Row]:
        return [row for row in self.table.sample if len(row.cells) >= self.table.width]

    def _named_column(self, name: re.Pattern[str]) -> int | None:
        """The one numeric column that a header calls so."""
        for cells in filter(None, map(self._aligned, self.table.above[-_HEADER_ROWS:])):
            found = [j for j in self.table.numeric if name.search(cells[j].casefold())]
            if len(found) == 1:
                return found[0]
        return None

    def long_columns(self) -> tuple[int, int]:
        """Position and intensity in long form: as named, or else the last two numeric columns."""
        position, numeric = self._named_column(WAVELENGTH_NAME), self.table.numeric
        position = numeric[-2:][0] if position is None else position
        intensity = self._named_column(_INTENSITY_NAME)
        others = [j for j in numeric if j != position] or [position]
        return position, others[-1] if intensity in (None, position) else intensity

    def sample_values(self, columns: list[int]) -> np.ndarray:
        rows = [row.cells for row in self.whole_rows()[:200]]
        plain = [[self.notation.plain(cells[j]) or "nan" for j in columns] for cells in rows]
        return np.array(plain, dtype=float).reshape(-1, len(columns))

    def _axis_down(self) -> Run | None:
        cells = [row.cells[self.axis_column] for row in self.whole_rows()]
        run = find_run(cells, self.notation)
        if run and not run.is_ordered:  # the first row may be a header
            run = find_run(cells, self.notation, list(range(1, len(cells))))
        return run if run and run.is_ordered and len(run.places) > len(cells) / 2 else None

    def _take_header(self) -> Run | None:
        """The axis in a header. A header of numbers moves from the table's body to above it."""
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
        return len(given) > 0 and _roughness(given, 1) > 3 * _roughness(ordered, 1)

    def _axis_in(self, cells: list[str]) -> Run | None:
        span = self.options.channels
        among = None if span is None else list(range(span[0] - 1, min(span[1], len(cells))))
        return find_run(cells, self.notation, among)

    def _is_bare_axis(self, run: Run | None, cells: list[str]) -> bool:
        """Whether a first row is an axis although nothing in it names a numeric column."""
        if run is None or not self.is_axis(run):
            return False
        if run.is_shuffled or (is_text(cells[0]) and ID_NAME.fullmatch(cells[0].casefold())):
            return True
        if not run.is_even or (len(run.places) < 6 and self.down and self.down.places[0] == 0):
            return False
        below = self.sample_values(run.places[:300])[1:3]
        lookalike = len(below) == 0 or all(Run(row).is_even for row in below)
        if lookalike and (len(below) == 0 or abs(below[0, 0] - run.values[0]) < np.ptp(run.values)):
            raise ValueError(
                "its first row could be the axis or a spectrum: "
                "settle it with --header yes or --header no"
            )
        return True

    def detect(self) -> str:
        table, across, down = self.table, self.across, self.down
        if table.width == 1:
            return "columns"
        if self.options.channels:
            return "rows"
        if not (across and across.is_even) and self._looks_long():
            return "long"
        header = self.axis_header if across else (self.headers or [[""] * table.width])[0]
        corner, doubts = header[self.axis_column].casefold(), {}
        if across:
            doubts["rows"] = across.doubt
        if down:
            doubts["columns"] = down.doubt
            if AXIS_NAME.search(corner):
                doubts["columns"] -= 2
            elif across and corner:
                doubts["columns"] += 3 if ID_NAME.fullmatch(corner) else 1
            if across and len(across.places) < table.width - 1:
                doubts["columns"] += 2
            if table.width == 2 and 0 in table.numeric:
                return "columns"
            if not self.headers and self._smoother_way(table.numeric[1:]) == "rows":
                doubts["columns"] += 2
        if not down and self.names_wavelengths and doubts.get("rows", 9) > 1:
            return "columns"
        if not across and not self.headers and (not down or down.prefix):
            if self._smoother_way(table.numeric) != "columns":
                return "rows"
        elif doubts:
            (best, least), *others = sorted(doubts.items(), key=lambda entry: entry[1])
            if least <= 1 and all(least < doubt for _, doubt in others):
                return best
            if best == "rows" and least == 2 and all(doubt >= 4 for _, doubt in others):
                return best
        if not across and self.headers and doubts.get("columns", 9) > 2:
            raise ValueError(
                "no wavelengths were found in its header or first column: say which columns hold "
                "the spectra with --channels FIRST:LAST, or use --layout columns"
            )
        raise ValueError(
            "its spectra could be in rows or in columns: "
            "settle it with --layout rows or --layout columns"
        )

    def _smoother_way(self, columns: list[int]) -> str | None:
        values = self.sample_values(columns[:300])
        if min(values.shape) < 4:
            return "columns" if values.shape[0] > 10 * values.shape[1] else None
        down, across = _roughness(values, 0), _roughness(values, 1)
        return "rows" if down > 3 * across else "columns" if across > 3 * down else None

    def _looks_long(self) -> bool:
        """Keys that stay the same while another column runs along an axis."""
        if not 3 <= self.table.width <= 12 or len(self.table.numeric) < 2:
            return False
        columns = self.long_columns()
        keys = [j for j in range(self.table.width) if j not in columns]
        groups: dict[tuple[str, ...], list[str]] = {}
        for row in self.whole_rows():
            groups.setdefault(tuple(row.cells[j] for j in keys), []).append(row.cells[columns[0]])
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

    def describe(self, layout: str) -> str:
        table = self.table
        parts = [layout, table.grid.kind] + ["decimal commas"] * (self.notation.decimal == ",")
        skipped = max(0, len(table.above) - len(self.headers)) + table.footer
        return ", ".join(parts + [f"{skipped} title or footer line(s) skipped"] * bool(skipped))
