"""Finding the block of numbers in a grid, between its titles and its footers."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Container, Iterator

import numpy as np
import pandas as pd

from ..._base.messages import OptionError, reading_option
from ..._inputs.quantities import Notation, detect_notation, is_number, is_text
from .grid import Row, SheetGrid, TextGrid

#: The layout is judged on rows that hold about this many cells.
_SAMPLE_CELLS = 8_000
_MOST_TITLE_ROWS = 10_000
#: Orange's third header row holds only these, and so looks like a spectrum without values.
_ORANGE_FLAGS = frozenset({"", "meta", "class", "ignore", "weight"})


class Table:
    """`above` are the rows before the numbers, and `sample` the first rows of the numbers."""

    def __init__(self, grid: TextGrid | SheetGrid) -> None:
        self.grid = grid
        head = list(_sampled(grid.rows()))
        counts = [sum(map(is_number, row.cells)) for row in head]
        if not any(counts):
            raise OptionError(
                "it holds no numbers: check that it is the right file, or give ",
                reading_option("delimiter"),
            )
        votes: Counter[int] = Counter()
        for row, count in zip(head, counts, strict=True):
            votes[len(row.cells)] += count
        self._raw_width = max(reversed(votes), key=votes.__getitem__)
        most = max(
            c for row, c in zip(head, counts, strict=True) if len(row.cells) == self._raw_width
        )
        typical = [
            row.cells
            for row, count in zip(head, counts, strict=True)
            if len(row.cells) == self._raw_width and count > most / 2
        ]
        typical = typical[len(typical) // 3 :]  # past any header
        self.numeric = [
            j
            for j, column in enumerate(zip(*typical[:50], strict=True))
            if sum(map(is_number, column)) > sum(map(is_text, column))
        ]
        first = next((i for i, row in enumerate(head) if self.is_data(row)), None)
        if first is None:
            raise OptionError(
                "it holds no table of numbers: give its ", reading_option("delimiter")
            )
        tail = grid.last_rows()
        end = next((i for i in reversed(range(len(tail))) if self._may_end_data(tail[i])), None)
        last = (
            head[-1] if end is None else tail[end + self._damaged(tail[end + 1 :], tail[end::-1])]
        )
        damaged = self._damaged(head[:first][::-1], head[first:])
        corner = head[first].cells[0]
        self.starts_damaged = damaged > 0 or (
            0 in self.numeric
            and is_text(corner)
            and self._damaged([head[first]], head[first + 1 :]) > 0
        )
        first -= damaged
        self.stop, self.footer = last.stop, sum(row.stop > last.stop for row in tail)
        self.above = head[:first]
        self.sample = [row for row in head[first:] if row.stop <= self.stop]
        # A delimiter at the end of each line makes no column, unless a header names it.
        named = [row for row in self.above[-3:] if len(row.cells) == self._raw_width]
        self.width = min(self._raw_width, max(map(_filled_width, [*named, *self.sample, last])))

    def _damaged(self, outside: list[Row], inside: list[Row]) -> int:
        """How many of the rows outside the data belong to it. Both lists start at its edge."""
        whole = [row.cells for row in inside[:12] if len(row.cells) == self._raw_width]
        whole = [cells for cells in whole if any(is_number(cells[j]) for j in self.numeric)]
        for count, row in enumerate(outside):
            readings = [row.cells]
            is_under_header = any(len(r.cells) == self._raw_width for r in outside[count + 1 :][:1])
            if is_under_header and len(row.cells) == self._raw_width - 1:
                readings.append(["", *row.cells])  # spaces leave no trace of an empty cell
            if not any(is_damaged_row(cells, whole, self.numeric) for cells in readings):
                return count
            whole.insert(0, [*row.cells, *[""] * self._raw_width][: self._raw_width])
        return len(outside)

    def numeric_cells(self, row: Row) -> list[str]:
        return [row.cells[j] for j in self.numeric if j < len(row.cells)]

    def holds_units(self, row: Row) -> bool:
        cells = self.numeric_cells(row)
        if _ORANGE_FLAGS.issuperset(row.cells):
            return True
        below = [other for other in self.sample[:20] if other.start > row.start]
        if any(map(is_number, cells)) or self._damaged([row], below):
            return False
        return any(map(is_text, cells)) or len(row.cells) < self.width

    def spread(self, count: int) -> list[Row]:
        """Up to this many whole rows, from all through the block."""
        places = np.linspace(self.sample[0].start, self.stop - 1, count, dtype=int).tolist()
        rows = {row.start: row for row in map(self.grid.row_from, places) if row}
        return [row for row in rows.values() if len(row.cells) >= self.width]

    @property
    def length(self) -> float:
        """About how many rows the block has."""
        first, last = self.sample[0], self.sample[-1]
        return len(self.sample) * (self.stop - first.start) / (last.stop - first.start)

    def refuse_spoilt(self, column: int, words: Container[str] = (), skip: int = 0) -> None:
        """Raise if a cell of this column stands in for a number, or is one of `words`."""
        for row in itertools.islice(self.grid.rows(self.sample[0].start, self.stop), skip, None):
            if len(row.cells) >= self.width and (
                is_spoilt(cell := row.cells[column]) or cell in words
            ):
                raise ValueError(
                    f"line {row.line} is damaged: column {column + 1} holds {cell[:40]!r} "
                    "where the position of a channel belongs. Mend or delete that line"
                )

    def is_data(self, row: Row) -> bool:
        cells = row.cells
        count, wanted = sum(map(is_number, cells)), len(self.numeric)
        if wanted > 4:
            return count > wanted / 2
        # The columns before the last two may be IDs, some of which are numbers.
        fits = len(cells) == self._raw_width and not any(
            is_text(cells[j]) for j in self.numeric[-2:]
        )
        return fits and (count >= 2 or is_number(cells[0]))

    def _may_end_data(self, row: Row) -> bool:
        """Generous, so that a damaged last row is reported instead of passing for a footer."""
        cells = row.cells
        if cells[0].startswith("#") and len(cells) != self._raw_width:
            return False
        if (
            self.is_data(row)
            or sum(map(is_number, cells)) > 2
            or (0 in self.numeric and is_number(cells[0]))
        ):
            return True
        found = list(filter(None, self.numeric_cells(row)))
        return len(found) >= 2 and not any(map(is_text, found[:-1]))

    def notation(self, decimal: str | None) -> Notation:
        rows = self.sample[1:] or self.sample  # the first may be a header
        cells = (cell for row in rows for cell in self.numeric_cells(row))
        # A stride would fall in step with the columns.
        some = [cell for i, cell in enumerate(cells) if i < 2000 or i % 17 == 0]
        return detect_notation(some, decimal, self.grid.comma_is_usual)

    def parse(
        self, texts: list[int], notation: Notation
    ) -> tuple[np.ndarray, list[pd.Categorical]]:
        """The whole block: the other columns as numbers, and the columns `texts` as text."""
        span = self.sample[0].start, self.stop
        quick = self.grid.parse_quickly(*span, self.width, texts, notation)
        if quick is not None:
            return quick
        numeric = sorted(set(range(self.width)) - set(texts))
        headers, numbers, columns = [row.cells for row in self.above[-3:]], [], []
        for row in self.grid.rows(*span):
            cells = row.cells
            fits = len(cells) >= self.width >= _filled_width(row)
            if cells in headers or (_is_comment(row) and not (fits and self.is_data(row))):
                continue
            if not fits:
                raise OptionError(
                    f"line {row.line} has {len(cells)} cells where the others have {self.width}: "
                    "mend or delete that line, or pass over titles with ",
                    reading_option("skip_rows"),
                )
            plain = [notation.plain(cells[j]) for j in numeric]
            if None in plain:
                j = numeric[plain.index(None)]
                raise no_number(row, j, notation)
            numbers.append(np.array(plain, dtype=float))
            columns.append([cells[j] for j in texts])
        return np.array(numbers), [pd.Categorical(column) for column in zip(*columns, strict=True)]


def no_number(row: Row, column: int, notation: Notation) -> ValueError:
    cell = row.cells[column]
    problem = (
        f"line {row.line} is damaged: column {column + 1} holds {cell[:40]!r}, "
        "which is not a number"
    )
    if not is_number(cell):
        return ValueError(f"{problem}. Mend or empty that cell")
    return OptionError(
        f"{problem} with the decimal mark {notation.decimal!r}. Mend that cell, or use ",
        reading_option("decimal"),
    )


def _is_comment(row: Row) -> bool:
    first = row.cells[0]
    return first.startswith("#") and not (is_spoilt(first) and any(map(is_number, row.cells[1:])))


def _filled_width(row: Row) -> int:
    return next(len(row.cells) - i for i, cell in enumerate(reversed(row.cells)) if cell)


def _sampled(rows: Iterator[Row]) -> Iterator[Row]:
    cells = count = 0
    for row in itertools.islice(rows, _MOST_TITLE_ROWS):
        yield row
        if sum(map(is_number, row.cells[-40:])) > 1:
            cells, count = cells + len(row.cells), count + 1
        if cells > _SAMPLE_CELLS and count >= (20 if len(row.cells) < 1000 else 8):
            return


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
