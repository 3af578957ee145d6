"""Writing spectra in the shape in which they were read. The file's name chooses the format."""

from __future__ import annotations

import contextlib
import csv
import dataclasses
import gzip
import io
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from .._base.messages import require, warn
from .._base.numerals import is_number
from ._arrays import COLUMN_PREFIX, COLUMNS_ATTRIBUTE
from ._grid import FORMULA
from ._spectra import Spectra, Sweep, unique_names

_SHEET_LIMITS = 1_048_576, 16_384
_CELL_LIMIT = 32_767


def with_values(spectra: Spectra, values: np.ndarray, sweep: Sweep) -> Spectra:
    """`values` is (g, m, n). A sweep becomes g copies of each row, told apart by a new column."""
    g, m, n = values.shape
    if g == 1:
        return dataclasses.replace(spectra, values=values[0])

    def repeated(table: pd.DataFrame, labels: list[Any]) -> pd.DataFrame:
        table = table.iloc[np.tile(np.arange(m), g)].reset_index(drop=True)
        table.insert(
            0, unique_names([*table.columns, sweep.name])[-1], np.repeat(labels, m).tolist()
        )
        return table

    return dataclasses.replace(
        spectra,
        values=values.reshape(-1, n),
        metadata=repeated(spectra.metadata, sweep.values),
        _cells=repeated(spectra._cells, [repr(value) for value in sweep.values]),
        _places=None if spectra._places is None else [0, *(j + 1 for j in spectra._places)],
        _axis_name=None,
        _shape=None if spectra._shape is None else (g, *spectra._shape),
    )


def as_table(spectra: Spectra, results: pd.DataFrame) -> Spectra:
    """The columns beside the spectra, or else their numbers, and then the results."""
    metadata, cells = spectra.metadata, spectra._cells
    if cells.shape[1] == 0:
        metadata = pd.DataFrame({"spectrum": np.arange(1.0, len(results) + 1)})
        cells = metadata.astype(int).astype(str)
    spelt = results.map(lambda value: "" if pd.isna(value) else str(value))
    names = unique_names([*cells.columns, *results.columns])
    metadata, cells = (
        pd.concat(pair, axis=1).set_axis(names, axis=1)
        for pair in ((metadata, results), (cells, spelt))
    )
    return Spectra(np.empty((len(results), 0)), np.empty(0), metadata, _cells=cells)


def table_writer_for(path: Path) -> Callable[[Spectra, Path], None]:
    if not path.name.lower().endswith((".csv", ".tsv", ".txt", ".csv.gz", ".xlsx")):
        raise ValueError(f"{path}: end its name in .csv, .tsv, .txt, .csv.gz or .xlsx")
    return writer_for(path)


def writer_for(path: Path) -> Callable[[Spectra, Path], None]:
    """Fails now, rather than after the work, if the format cannot be written."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in (".csv", ".tsv", ".txt"):
        return _write_text
    writers = {
        ".xlsx": _write_workbook,
        ".npy": _write_npy,
        ".npz": _write_npz,
        ".zarr": _write_zarr,
    }
    if path.suffix.lower() not in writers:
        raise ValueError(f"{path}: end its name in .csv, .tsv, .txt, .csv.gz, {', '.join(writers)}")
    if suffix in (".xlsx", ".zarr"):
        require("openpyxl" if suffix == ".xlsx" else "zarr", "io")
    return writers[suffix]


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
    spelt = spectra._labels or [repr(value).removesuffix(".0") for value in spectra.axis.tolist()]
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


def _write_text(spectra: Spectra, path: Path) -> None:
    def inert(cell: str) -> str:
        return f"'{cell}" if FORMULA.match(cell) and not is_number(cell) else cell

    name = path.name.lower()
    opener: Any = gzip.open if name.endswith(".gz") else open
    with opener(path, "wt", encoding="utf-8", newline="") as file:
        delimiter = "," if name.removesuffix(".gz").endswith(".csv") else "\t"
        csv.writer(file, delimiter=delimiter, lineterminator="\n").writerows(
            _rows(spectra, inert, str)
        )


def _write_workbook(spectra: Spectra, path: Path) -> None:
    openpyxl = require("openpyxl", "io")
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
    except BaseException:
        with contextlib.suppress(Exception):
            sheet.close()
        raise
    packed = io.BytesIO()
    book.save(packed)
    path.write_bytes(packed.getbuffer())


def _shaped(spectra: Spectra) -> np.ndarray:
    return spectra.values if spectra._shape is None else spectra.values.reshape(*spectra._shape, -1)


def _write_npy(spectra: Spectra, path: Path) -> None:
    if spectra._shape is None and spectra.metadata.shape[1]:
        warn(f"{path.name} holds the spectra alone: write .npz to keep the axis and other columns")
    with path.open("wb") as file:
        # Given the file itself, NumPy writes through C, which hides the cause of a failure.
        np.save(SimpleNamespace(write=file.write), _shaped(spectra))


def _write_npz(spectra: Spectra, path: Path) -> None:
    arrays = {"values": _shaped(spectra)} | ({"axis": spectra.axis} if spectra._has_axis else {})
    for name, column in spectra.metadata.items():
        kept = column.to_numpy() if column.dtype.kind == "f" else spectra._cells[name].to_numpy(str)
        arrays[COLUMN_PREFIX + name] = kept
    with path.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)


def _write_zarr(spectra: Spectra, path: Path) -> None:
    group, values = require("zarr", "io").open_group(path, mode="w-"), _shaped(spectra)
    dims = [*(f"sample_{i}" for i in range(values.ndim - 1)), "axis"]
    # Users' column names would not all be valid names of arrays.
    columns = {
        COLUMNS_ATTRIBUTE: [[name, cells.tolist()] for name, cells in spectra._cells.items()]
    }
    group.create_array("values", data=values, dimension_names=dims, attributes=columns)
    if spectra._has_axis:
        group.create_array("axis", data=spectra.axis, dimension_names=["axis"])
