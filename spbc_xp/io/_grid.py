"""Rows of cells, from delimited text or from a sheet."""

from __future__ import annotations

import codecs
import contextlib
import csv
import gzip
import io
import itertools
import re
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from .._base.numerals import Notation, is_number
from . import _bulk
from ._spectra import Options

MAX_TEXT_BYTES = 2**31
DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
#: What a spreadsheet would run as a formula. In text files we write an apostrophe before it.
FORMULA = re.compile(r"'*[=+\-@\t\r].", re.DOTALL)

_GZIP_MARK = b"\x1f\x8b"
_TAIL_BYTES = 2**16
_UNMEASURED_BYTES = 2**26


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

    def __init__(self, rows: list[list[str]], name: str, skip_rows: int) -> None:
        self.kind = f"sheet {name!r}"
        self._rows = [Row(i + 1, cells, i, i + 1) for i, cells in enumerate(rows)][skip_rows:]

    def rows(self, start: int = 0, stop: int | None = None) -> Iterator[Row]:
        """Those that are not blank."""
        for row in self._rows:
            if any(row.cells) and row.start >= start and (stop is None or row.stop <= stop):
                yield row

    def last_rows(self) -> list[Row]:
        return list(self.rows())[-1000:]

    def parse_quickly(self, *_: Any) -> None:
        return None


class TextGrid:
    def __init__(self, data: bytes, options: Options) -> None:
        self._data, self._first = _as_utf8(data, options.encoding), 0
        for _ in range(options.skip_rows):
            self._first = self._data.find(b"\n", self._first) + 1 or len(self._data)
        self._delimiter = options.delimiter or self._likeliest_delimiter()
        self.kind = DELIMITERS.get(self._delimiter, repr(self._delimiter))
        self.comma_is_usual = self._delimiter == ";"

    def rows(
        self, start: int = 0, stop: int | None = None, *, counted: bool = True
    ) -> Iterator[Row]:
        """Those that are not blank."""
        start, stop = max(start, self._first), len(self._data) if stop is None else stop
        line = self._data.count(b"\n", 0, start) + 1 if counted else 0
        while start < stop:
            end = self._end_of_record(start)
            text = self._data[start:end].decode()
            cells = _split(text, self._delimiter)
            if any(cells):
                yield Row(line, cells, start, end)
            line, start = line + text.count("\n") if counted else 0, end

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
    ) -> _bulk.Parsed:
        data = memoryview(self._data)[start:stop]
        return _bulk.parse(
            _bulk.Block(data, self._delimiter, notation.decimal, width, texts), cleaned
        )

    def _end_of_record(self, start: int) -> int:
        data = self._data
        first = end = data.find(b"\n", start) + 1 or len(data)
        # A quoted cell may span lines. A quote that never closes is only a character.
        opens = rb'(?:^|%s) *"(?:[^"]|"")*\Z' % re.escape(self._delimiter.encode())
        for _ in range(50):
            if data.count(b'"', start, end) % 2 == 0:
                return end
            if not re.search(opens, data[start:end]):
                break
            end = data.find(b"\n", end) + 1 or len(data)
        return first

    def _likeliest_delimiter(self) -> str:
        """The one that puts the most characters into numbers, or else makes the most cells."""
        source = io.BytesIO(self._data)
        source.seek(self._first)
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
    return list(map(cleaned if "'" in text else str.strip, cells))


def first_bytes(path: Path) -> bytes:
    """Enough to tell the format by, unpacked. Damage is left for `file_bytes` to report."""
    with path.open("rb") as file:
        if file.peek(2)[:2] != _GZIP_MARK:
            return file.read(200)
        with contextlib.suppress(EOFError, gzip.BadGzipFile, zlib.error), gzip.open(file) as stream:
            return stream.read(200)
    return b""


def file_bytes(path: Path, limit: int = MAX_TEXT_BYTES) -> bytes:
    """The contents, unpacked if they are gzipped."""
    if path.stat().st_size <= limit:
        with path.open("rb") as file:
            data = _unzipped(file, limit) if file.peek(2)[:2] == _GZIP_MARK else file.read()
        if data is not None:
            return data
    raise ValueError(
        f"it holds more than the limit of {limit / 2**20:.0f} MiB: split it, or convert it to Zarr"
    )


def _unzipped(file: io.BufferedReader, limit: int) -> bytes | None:
    """None if it is over the limit. A large file is measured before any more of it is kept."""
    try:
        with gzip.open(file) as stream:
            data = stream.read(_UNMEASURED_BYTES)
            size = len(data)
            while size <= limit and (piece := stream.read(2**20)):
                size += len(piece)
            if size > limit:
                return None
            if size > len(data):
                stream.seek(0)
                return stream.read(size)
            return data
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(
            f"its gzip data is damaged or cut short ({error}): copy it again"
        ) from error


def _as_utf8(data: bytes, encoding: str | None) -> bytes:
    """With a line feed at the end of every line."""
    if encoding is None and data[:4] in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
        encoding = "utf-32"
    elif encoding is None and data[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        encoding = "utf-16"
    elif encoding is None and data[:400].count(0) > len(data[:400]) // 3:
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    if encoding or not data.isascii():
        for candidate in [encoding] if encoding else ["utf-8", "cp1252", "latin-1"]:
            try:
                text = data.decode(candidate)
            except (UnicodeError, LookupError) as error:
                if encoding:
                    raise ValueError(
                        f"it is not {encoding} text: settle it with --encoding"
                    ) from error
            else:
                unchanged = candidate == "utf-8" and text[:1] != "\ufeff"
                data = data if unchanged else text.lstrip("\ufeff").encode()
                break
    if data[-1:] in (b"\x1a", b"\0"):
        data = data.rstrip(b"\x1a\0")
    if b"\0" in data[:4096]:
        raise ValueError(
            "it is not text, xlsx, JCAMP-DX, npy, npz or Zarr: export it as one of them"
        )
    if b"\r" in data and re.search(rb"\r[^\n]", data):
        return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data
