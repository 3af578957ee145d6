"""Rows of cells, from delimited text or from a sheet."""

from __future__ import annotations

import csv
import itertools
import mmap
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ..._inputs.quantities import Notation, is_number
from .._choice import ReadOptions
from . import bulk
from .encoding import as_utf8, is_plain

DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
#: What a spreadsheet would run as a formula. In text files we write an apostrophe before it.
FORMULA = re.compile(r"'*[=+\-@\t\r].", re.DOTALL)

_TAIL_BYTES = 2**16
_LETTER = re.compile(r"[^\W\d_eE]")  # but not that of an exponent
_NUMBER = rb"(?:[-+]?[\d.]+(?:[eE][-+]?\d+)?|nan)"
#: Five numbers or more in brackets, as Python, NumPy and MATLAB print them.
_LIST = re.compile(
    rb'(?:(?<!\w)"?[\[(]+ *)(%s(?:[,; \t]+%s){4,}+),? *[\])]+"?' % (_NUMBER, _NUMBER)
)


class Row(NamedTuple):
    line: int  # counted from 1; 0 if unknown
    cells: list[str]
    start: int  # where it lies in its grid
    stop: int


def cleaned(cell: str) -> str:
    cell = cell.strip()
    return cell[1:] if cell[:1] == "'" and FORMULA.match(cell) else cell


class SheetGrid:
    comma_is_usual = False

    def __init__(self, rows: dict[int, list[str]], name: str, skip_rows: int) -> None:
        """`rows` are those that are not blank, by their line."""
        self.kind = f"sheet {name!r}"
        kept = [(line, cells) for line, cells in rows.items() if line > skip_rows]
        self._rows = [Row(line, cells, i, i + 1) for i, (line, cells) in enumerate(kept)]

    def rows(self, start: int = 0, stop: int | None = None) -> Iterator[Row]:
        return iter(self._rows[start:stop])

    def row_from(self, place: int) -> Row | None:
        return self._rows[place]

    def last_rows(self) -> list[Row]:
        return self._rows[-1000:]

    def parse_quickly(self, *_: object) -> None:
        return None


class TextGrid:
    def __init__(self, data: bytes | mmap.mmap, options: ReadOptions) -> None:
        if isinstance(data, bytes) or options.encoding or not is_plain(data):
            data = as_utf8(data[:], options.encoding)
        self._data, self._first = data, 0
        for _ in range(options.skip_rows):
            self._first = self._data.find(b"\n", self._first) + 1 or len(self._data)
        if _holds_lists(list(itertools.islice(self._lines(0), 20))):
            self._data = self._data[: self._first] + _LIST.sub(rb"\1", self._data[self._first :])
        self._delimiter = options.delimiter or self._likeliest_delimiter()
        self.kind = DELIMITERS.get(self._delimiter, repr(self._delimiter))
        self.comma_is_usual = self._delimiter == ";"

    def rows(
        self, start: int = 0, stop: int | None = None, *, counted: bool = True
    ) -> Iterator[Row]:
        """Those that are not blank."""
        start, stop = max(start, self._first), len(self._data) if stop is None else stop
        line = self._data[:start].count(b"\n") + 1 if counted else 0
        while start < stop:
            end = self._end_of_record(start)
            text = self._data[start:end].decode()
            cells = _split(text, self._delimiter)
            if any(cells):
                yield Row(line, cells, start, end)
            line, start = line + text.count("\n") if counted else 0, end

    def row_from(self, place: int) -> Row | None:
        """The one in which this place lies."""
        return next(self.rows(self._data.rfind(b"\n", 0, place) + 1, counted=False), None)

    def text_of(self, row: Row) -> str:
        return self._data[row.start : row.stop].decode().replace("\0", "").strip()

    def last_rows(self) -> list[Row]:
        size = _TAIL_BYTES
        while True:
            start = self._data.rfind(b"\n", 0, max(0, len(self._data) - size)) + 1
            rows = list(self.rows(start, counted=False))
            if start <= self._first or sum(any(map(is_number, r.cells[-9:])) for r in rows) > 2:
                return rows
            size *= 8

    def parse_quickly(
        self, start: int, stop: int, width: int, texts: list[int], notation: Notation
    ) -> bulk.Parsed:
        if self._data.find(b"\0", start, stop) >= 0:  # at which the parsers would end a number
            return None
        data = memoryview(self._data)[start:stop]
        return bulk.parse(
            bulk.NumberLines(data, self._delimiter, notation.decimal, width, texts), cleaned
        )

    def _lines(self, start: int) -> Iterator[bytes]:
        while start < len(self._data):
            end = self._data.find(b"\n", start) + 1 or len(self._data)
            yield self._data[start:end]
            start = end

    def _end_of_record(self, start: int) -> int:
        data = self._data
        first = end = data.find(b"\n", start) + 1 or len(data)
        if data.find(b'"', start, end) < 0:
            return end
        # A quoted cell may span lines. A quote that never closes is only a character.
        opens = rb'(?:^|%s) *"(?:[^"]|"")*\Z' % re.escape(self._delimiter.encode())
        for _ in range(50):
            if data[start:end].count(b'"') % 2 == 0:
                return end
            if not re.search(opens, data[start:end]):
                break
            end = data.find(b"\n", end) + 1 or len(data)
        return first

    def _likeliest_delimiter(self) -> str:
        """The one that puts the most characters into numbers, or else makes the most cells."""
        source = self._lines(self._first)
        lines = [line[:600].decode(errors="ignore") for line in itertools.islice(source, 300)]
        lines = [line for line in lines if line.strip()]
        lines = lines[len(lines) // 2 :][:30]

        def merit(delimiter: str) -> tuple[float, int]:
            rows = [_split(line, delimiter) for line in lines]
            cells = [cell for row in rows if len(row) > 1 for cell in row]
            digits = sum(sum(map(str.isdigit, cell)) for cell in cells if is_number(cell))
            steady = min(map(len, rows), default=0) > 1
            return digits * (0.95 if delimiter in " ," else 1), steady

        best = max(DELIMITERS, key=merit)
        # In "a;1,5" the comma finds numbers too, but is no delimiter.
        rare = next((d for d in "\t;" if lines and all(d in line.strip() for line in lines)), None)
        return rare if rare and merit(rare)[0] >= 0.3 * merit(best)[0] else best


def _holds_lists(lines: list[bytes]) -> bool:
    """Most of the first lines must, since a title may quote one."""
    return 2 * sum(_LIST.search(line) is not None for line in lines) >= max(len(lines), 1)


def _split(text: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        text = text.replace("\t", " ").strip()
    if '"' not in text:
        cells: Iterable[str] = text.split(None if delimiter == " " else delimiter)
    else:
        try:
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error:
            cells = text.split(delimiter)
    if "\0" in text:  # they may pad a word, but in a number they are damage, and must show
        cells = [cell.replace("\0", "") if _LETTER.search(cell) else cell for cell in cells]
    return list(map(cleaned if "'" in text else str.strip, cells))
