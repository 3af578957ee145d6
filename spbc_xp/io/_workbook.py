"""Excel workbooks, as grids of text."""

from __future__ import annotations

import contextlib
import datetime
import io
import re
import zipfile
from typing import Any

from .._base.messages import require
from .._methods.labels import folded
from ._extract import spectra_in
from ._grid import SheetGrid
from ._spectra import Options, Spectra, listing

MAX_UNPACKED_BYTES = 2**30
MAX_CELLS = 20_000_000


def sheets(data: bytes, wanted: str | None, skip_rows: int = 0) -> dict[str, SheetGrid]:
    """Every sheet, or the one wanted."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise ValueError("it unpacks to more than the limit of 1 GiB: save it as CSV")
    written = _cells(data, wanted, results=False)
    if any(cell[:1] == "=" for rows in written.values() for row in rows for cell in row):
        # A formula gives way to its stored result. Without one, its text is all there is.
        for name, rows in _cells(data, wanted, results=True).items():
            for row, formulas in zip(rows, written[name], strict=True):
                formulas[:] = [result or text for result, text in zip(row, formulas, strict=True)]
    return {name: SheetGrid(rows, name, skip_rows) for name, rows in written.items()}


def read_workbook(data: bytes, options: Options) -> Spectra:
    found, errors = {}, []
    for name, grid in sheets(data, options.sheet, options.skip_rows).items():
        try:
            found[name] = spectra_in(grid, options)
        except ValueError as error:
            errors.append((sum(len(row.cells) for row in grid.rows()), f"sheet {name!r}: {error}"))
    if len(found) > 1:
        raise ValueError(f"the sheets {listing(found)} all hold spectra: choose one with --sheet")
    size, problem = max(errors, default=(0, "it has no sheet"))
    # A damaged main sheet must not be passed over for a small one that happens to read.
    if not found or size > 2 * next(iter(found.values())).values.size + 1000:
        raise ValueError(problem + (". To read another sheet, use --sheet" if found else ""))
    return next(iter(found.values()))


def _cells(data: bytes, wanted: str | None, results: bool) -> dict[str, list[list[str]]]:
    openpyxl = require("openpyxl", "io")
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results)
    with contextlib.closing(book):
        chosen = [s for s in book.worksheets if wanted is None or folded(s.title) == folded(wanted)]
        if wanted is not None and not chosen:
            raise ValueError(f"it has no sheet {wanted!r}: choose from {listing(book.sheetnames)}")
        return {sheet.title: _rows(sheet) for sheet in chosen}


def _rows(sheet: Any) -> list[list[str]]:
    sheet.reset_dimensions()  # some programs record them wrongly
    rows, width = [], 0
    for cells in sheet.iter_rows():
        rows.append([_text(cell) for cell in cells])
        width = max(width, len(cells))
        if len(rows) * width > MAX_CELLS:
            raise ValueError(
                f"a sheet has more than the limit of {MAX_CELLS:,} cells: save it as CSV"
            )
    margin = min(
        (next(j for j, cell in enumerate(row) if cell) for row in rows if any(row)), default=0
    )
    return [(row + [""] * (width - len(row)))[margin:] for row in rows]


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, int) and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(value).strip()
