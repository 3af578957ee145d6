"""Excel workbooks, as grids of text."""

from __future__ import annotations

import contextlib
import datetime
import io
import re
import zipfile
from typing import Any, TypeAlias

from ..._base.messages import Message, OptionError, reading_option, require, text_of
from ..._inputs.labels import folded
from .._choice import ReadOptions, listing
from .._source import Source
from .._spectra import Spectra
from .._tables.detection import spectra_in
from .._tables.grid import SheetGrid

MAX_UNPACKED_BYTES = 2**30
MAX_CELLS = 20_000_000
#: The cells of the lines that are not blank.
_Rows: TypeAlias = dict[int, list[str]]


def recognises(source: Source) -> bool:
    return source.is_zip and any(name.startswith("xl/") for name in source.members)


def sheets(data: bytes, wanted: str | None, skip_rows: int = 0) -> dict[str, SheetGrid]:
    """Every sheet, or the one wanted."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise ValueError("it unpacks to more than the limit of 1 GiB: save it as CSV")
    written = _cells(data, wanted, results=False)
    formulas = [
        (name, line, j)
        for name, rows in written.items()
        for line, cells in rows.items()
        for j, cell in enumerate(cells)
        if cell[:1] == "="
    ]
    results = _cells(data, wanted, results=True) if formulas else {}
    for name, line, j in formulas:  # without a stored result, the text is all there is
        cells = written[name][line]
        cells[j] = "".join(results[name].get(line, [])[j : j + 1]) or cells[j]
    return {name: SheetGrid(_squared(rows), name, skip_rows) for name, rows in written.items()}


def read(source: Source, options: ReadOptions) -> Spectra:
    found, errors = {}, []
    for name, grid in sheets(source.contents(), options.sheet, options.skip_rows).items():
        try:
            found[name] = spectra_in(grid, options)
        except ValueError as error:
            size = sum(len(row.cells) for row in grid.rows())
            errors.append((size, Message(f"sheet {name!r}: ", text_of(error))))
    if len(found) > 1:
        raise OptionError(
            f"the sheets {listing(found)} all hold spectra: choose one with ",
            reading_option("sheet"),
        )
    size, problem = max(errors, default=(0, "it has no sheet"))
    if not found:
        raise OptionError(problem)
    (spectra,) = found.values()
    # A damaged main sheet must not be passed over for a small one that happens to read.
    if size > 2 * spectra.values.size + 1000:
        raise OptionError(problem, ". To read another sheet, use ", reading_option("sheet"))
    return spectra


def _cells(data: bytes, wanted: str | None, results: bool) -> dict[str, _Rows]:
    openpyxl = require("openpyxl", "io")
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results)
    with contextlib.closing(book):
        chosen = [s for s in book.worksheets if wanted is None or folded(s.title) == folded(wanted)]
        if wanted is not None and not chosen:
            raise ValueError(f"it has no sheet {wanted!r}: choose from {listing(book.sheetnames)}")
        return {sheet.title: _rows(sheet) for sheet in chosen}


def _rows(sheet: Any) -> _Rows:
    """A cell that is only formatted does not count, however far out it lies."""
    sheet.reset_dimensions()  # some programs record them wrongly
    rows, width, visited = {}, 0, 0
    for line, row in enumerate(sheet.iter_rows(), 1):
        cells = [_text(cell) for cell in row]
        visited += len(cells)
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows[line], width = cells, max(width, len(cells))
        if max(len(rows) * width, visited / 2) > MAX_CELLS:
            raise ValueError(
                f"a sheet has more than the limit of {MAX_CELLS:,} cells: save it as CSV"
            )
    return rows


def _squared(rows: _Rows) -> _Rows:
    """All of one width, and without the empty columns on the left."""
    width = max(map(len, rows.values()), default=0)
    margin = min(
        (next(j for j, cell in enumerate(row) if cell) for row in rows.values()), default=0
    )
    return {line: (row + [""] * (width - len(row)))[margin:] for line, row in rows.items()}


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, int) and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(value).strip()
