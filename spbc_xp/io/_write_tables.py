"""Writing delimited text and workbooks, laid out as the input was."""

from __future__ import annotations

import contextlib
import csv
import gzip
import io
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._base.messages import require
from .._inputs.quantities import is_number
from ._marks import mark_zip, marked_number, provenance
from ._spectra import Spectra
from ._tables.grid import FORMULA

_SHEET_LIMITS = 1_048_576, 16_384
_CELL_LIMIT = 32_767


def _rows(
    spectra: Spectra, text: Callable[[str], Any], number: Callable[[str], Any]
) -> Iterator[list[Any]]:
    """`text` and `number` make a cell from the user's spelling. Intensities stay floats."""
    names = list(spectra._cells.columns)
    kinds = [number if spectra.metadata[name].dtype.kind == "f" else text for name in names]
    columns = [
        [kind(cell) if is_number(cell) else text(cell) for cell in spectra._cells[name]]
        for name, kind in zip(names, kinds, strict=True)
    ]
    spelt = [spectra._labels.get(at) or repr(at).removesuffix(".0") for at in spectra.axis.tolist()]
    labels = [
        text(label) if not is_number(label) else number(label if "," not in label else repr(value))
        for label, value in zip(spelt, spectra.axis.tolist(), strict=True)
    ]

    def floats(values: np.ndarray) -> list[Any]:
        row = values.tolist()
        return row if np.isfinite(values).all() else [None if math.isnan(v) else v for v in row]

    if spectra._axis_name is not None:
        if names[:1] != ["label"]:
            yield [text("axis"), *(text(f"spectrum {i + 1}") for i in range(len(spectra.values)))]
        for name, cells in zip(names, columns, strict=True):
            yield [text(name if name != "label" else spectra._axis_name or "axis"), *cells]
        for label, values in zip(labels, spectra.values.T, strict=True):
            yield [label, *floats(values)]
        return

    def merged(others: list[Any], channels: list[Any]) -> list[Any]:
        for place, cell in zip(spectra._places or range(len(others)), others, strict=True):
            channels.insert(place, cell)
        return channels

    yield merged([text(name) for name in names], labels)
    for i, values in enumerate(spectra.values):
        yield merged([cells[i] for cells in columns], floats(values))


def write_text(spectra: Spectra, path: Path) -> None:
    def inert(cell: str) -> str:
        return f"'{cell}" if FORMULA.match(cell) and not is_number(cell) else cell

    name, spectra = path.name.lower(), spectra._with_coordinate_columns()
    opener: Any = gzip.open if name.endswith(".gz") else open
    with opener(path, "wt", encoding="utf-8", newline="") as file:
        delimiter = "," if name.removesuffix(".gz").endswith(".csv") else "\t"
        writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
        rows = _rows(spectra, inert, str)
        writer.writerows(_marked(rows) if spectra._contents == "results" else rows)


def _marked(rows: Iterator[list[Any]]) -> Iterator[list[Any]]:
    for row in rows:
        places = (j for j, cell in enumerate(row) if type(cell) is float and math.isfinite(cell))
        if (first := next(places, None)) is not None:
            yield [*row[:first], marked_number(row[first]), *row[first + 1 :]]
            break
        yield row
    yield from rows


def write_workbook(spectra: Spectra, path: Path) -> None:
    openpyxl, spectra = require("openpyxl", "io"), spectra._with_coordinate_columns()
    size = len(spectra.values) + 1, spectra.values.shape[1] + spectra.metadata.shape[1] + 1
    if np.any(np.greater(size[::-1] if spectra._axis_name is not None else size, _SHEET_LIMITS)):
        raise ValueError(f"{path.name}: a sheet holds at most 1,048,576 x 16,384 cells: write CSV")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("spectra")

    def text(value: str) -> Any:
        if openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.search(value):
            raise ValueError(f"{path.name}: a sheet cannot hold the text {value!r:.60}: write CSV")
        if len(value.encode("utf-16-le")) // 2 > _CELL_LIMIT:
            raise ValueError(
                f"{path.name}: a cell holds at most {_CELL_LIMIT:,} characters, and the text "
                f"{value[:30]!r}… is longer: write CSV"
            )
        cell = openpyxl.cell.WriteOnlyCell(sheet, value or None)
        cell.data_type = "s"  # or a leading = would make it a formula
        return cell

    # Whatever openpyxl leaves open after a failure prints a traceback when it is collected.
    try:
        for row in _rows(spectra, text, float):
            sheet.append(row)
        sheet.close()
        if made := provenance(spectra._treatment, spectra._contents):
            sheet = book.create_sheet("made with")
            for key, entry in made.items():
                sheet.append([text(key), text(entry)])
            sheet.close()
    except BaseException:
        with contextlib.suppress(Exception):
            sheet.close()
        raise
    packed = io.BytesIO()
    book.save(packed)
    path.write_bytes(packed.getbuffer())
    mark_zip(path, spectra._contents)
