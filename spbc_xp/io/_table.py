"""Finding the block of numbers in a grid, between its titles and its footers."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ._grid import Row, SheetGrid, TextGrid
from ._numbers import Notation, detect_notation, is_number, is_text

#: The layout is judged on rows that hold about this many cells.
_SAMPLE_CELLS = 8_000
_MOST_TITLE_ROWS = 10_000


class Table:
    """`above` are the rows before the numbers, and `sample` the first rows of the numbers."""

    def __init__(self, grid: TextGrid | SheetGrid) -> None:
        self.grid = grid
        head = list(_sampled(grid.rows()))
        counts = [sum(map(is_number, row.cells)) for row in head]
        if not any(counts):
            raise ValueError("it holds no numbers: is it the right file, and is --delimiter right?")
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
            raise ValueError("it holds no table of numbers: is --delimiter right?")
        tail = grid.last_rows()
        last = next((row for row in reversed(tail) if self._may_end_data(row)), head[-1])
        self.stop, self.footer = last.stop, sum(row.stop > last.stop for row in tail)
        self.above = head[:first]
        self.sample = [row for row in head[first:] if row.stop <= self.stop]
        # A delimiter at the end of each line makes no column, unless a header names it.
        named = [row for row in self.above[-3:] if len(row.cells) == self._raw_width]
        self.width = min(self._raw_width, max(map(_filled_width, [*named, *self.sample, last])))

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
        found = [cells[j] for j in self.numeric if j < len(cells) and cells[j]]
        return len(found) >= 2 and not any(map(is_text, found[:-1]))

    def notation(self, decimal: str | None) -> Notation:
        rows = self.sample[1:] or self.sample  # the first may be a header
        cells = (row.cells[j] for row in rows for j in self.numeric if j < len(row.cells))
        # A stride would fall in step with the columns.
        some = [cell for i, cell in enumerate(cells) if i < 2000 or i % 17 == 0]
        return detect_notation(some, decimal, self.grid.comma_is_usual)

    def parse(self, texts: list[int], notation: Notation) -> tuple[np.ndarray, list[Any]]:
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
            if cells in headers or (cells[0].startswith("#") and not (fits and self.is_data(row))):
                continue
            if not fits:
                raise ValueError(
                    f"line {row.line} has {len(cells)} cells where the others have {self.width}: "
                    "mend or delete that line, or pass over titles with --skip-rows"
                )
            plain = [notation.plain(cells[j]) for j in numeric]
            if None in plain:
                j = numeric[plain.index(None)]
                raise ValueError(
                    f"line {row.line}, column {j + 1} holds {cells[j][:40]!r}, which is not a "
                    "number "
                    f"with the decimal mark {notation.decimal!r}: "
                    "mend or empty that cell, or use --decimal"
                )
            numbers.append(np.array(plain, dtype=float))
            columns.append([cells[j] for j in texts])
        return np.array(numbers), [pd.Categorical(column) for column in zip(*columns, strict=True)]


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
