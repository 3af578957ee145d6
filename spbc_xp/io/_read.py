"""Choosing a reader for each file, and making one batch of them."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import re
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from .._methods import checks
from .._methods.labels import same_axis
from . import _arrays, _grid, _jcamp, _join, _workbook
from ._extract import LAYOUTS, spectra_in
from ._spectra import Options, Spectra, find_column, listing, unique_names

PathLike: TypeAlias = "str | os.PathLike[str]"


def read(
    path: PathLike | Sequence[PathLike],
    *,
    layout: Literal["rows", "columns", "long"] | None = None,
    header: bool | None = None,
    channels: tuple[int, int] | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    skip_rows: int = 0,
    sheet: str | None = None,
    variable: str | None = None,
    channel_axis: int | str | None = None,
    analytes_file: PathLike | None = None,
    analytes_sheet: str | None = None,
    id_column: str | None = None,
) -> Spectra:
    """Read delimited text (also gzipped), xlsx, JCAMP-DX, npy, npz or Zarr.

    Options are needed only where a file is ambiguous. The error then names the one that settles
    it, as the command line spells it: `--skip-rows` is `skip_rows` here.

    Args:
        path: A file, or several files on one axis.
        layout: "rows", "columns" or "long": how the spectra lie in a table.
        header: Whether the first row of the table is a header.
        channels: The first and last column that hold spectra in rows, counted from 1.
        delimiter: One character. A space stands for any white space.
        decimal: "." or ",".
        encoding: Of text. Unicode and Western European ones are recognised.
        skip_rows: Lines to pass over at the top.
        sheet: The workbook's sheet with the spectra.
        variable: The array with the spectra, in an npz file or Zarr group.
        channel_axis: That array's channel axis, by position or name.
        analytes_file: A table whose columns are added to the metadata, by sample ID.
        analytes_sheet: The sheet with that table, in `analytes_file` or else in `path`.
        id_column: The column of sample IDs to join by.
    """
    for name, value, choices in (("layout", layout, LAYOUTS), ("decimal", decimal, (".", ","))):
        if value is not None:
            checks.one_of(name, value, choices)
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(f"delimiter must be one character; got {delimiter!r}")
    if channels is not None and not 1 <= channels[0] < channels[1]:
        raise ValueError(f"channels must be (first, last), counted from 1; got {channels}")
    options = Options(
        layout, header, channels, delimiter, decimal, encoding,
        checks.whole_number("skip_rows", skip_rows, 0), sheet, variable, channel_axis,
    )  # fmt: skip
    paths = [Path(path)] if isinstance(path, str | os.PathLike) else [Path(p) for p in path]
    if not paths:
        raise ValueError("path is an empty list: name at least one file")
    spectra = _read_one(paths[0], options) if len(paths) == 1 else _read_batch(paths, options)
    if analytes_file is not None or analytes_sheet is not None:
        source = Path(analytes_file or paths[0])
        with naming(source):
            name, table = _named_table(source, analytes_sheet, options)
            spectra = _join.joined(spectra, table, id_column, name)
    m, n = spectra.values.shape
    axis = f"axis {spectra.axis[0]:g} to {spectra.axis[-1]:g}" if spectra._has_axis else "no axis"
    return dataclasses.replace(
        spectra,
        description=f"{m} spectra x {n} channels, {axis} ({spectra.description}); "
        f"other columns: {' '.join(listing(spectra.metadata, 12).split()) or 'none'}",
    )


def sheets_with_column(path: Path, column: str) -> list[str]:
    """The sheets of a workbook that have a column of this name. Other files have none."""
    if path.is_dir() or not _is_workbook(path):
        return []
    found = []
    for name, grid in _workbook.sheets(_grid.file_bytes(path), None).items():
        with contextlib.suppress(ValueError):
            if find_column(_join.plain_table(grid, Options()).metadata, column):
                found.append(name)
    return found


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name on whatever goes wrong with it."""
    if not path.exists():
        raise FileNotFoundError(f"{path}: there is no such file")
    try:
        yield
    except (ImportError, OSError, MemoryError, Warning):
        raise
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    # The format libraries raise many kinds of error on damaged files.
    except Exception as error:
        raise ValueError(
            f"{path}: it is damaged, or of a kind that cannot be read ({error!r})"
        ) from error


def _is_workbook(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return "[Content_Types].xml" in archive.namelist()


def _read_one(path: Path, options: Options) -> Spectra:
    with naming(path):
        if path.is_dir():
            return _arrays.loaded(_arrays.open_zarr(path, options), "Zarr")
        if path.suffix.lower() in (".npy", ".npz"):
            return _arrays.loaded(_arrays.open_numpy(path, options), "NumPy")
        if re.match(rb"(\xef\xbb\xbf)?\s*##TITLE\s*=", _grid.first_bytes(path), re.IGNORECASE):
            return _jcamp.read_jcamp(_grid.file_bytes(path, _jcamp.MAX_BYTES))
        data = _grid.file_bytes(path)
        if data[:4] == b"PK\x03\x04":
            return _workbook.read_workbook(data, options)
        return spectra_in(_grid.TextGrid(data, options), options)


def _named_table(path: Path, sheet: str | None, options: Options) -> tuple[str, Spectra]:
    data, own = _grid.file_bytes(path), Options(decimal=options.decimal)
    if not _is_workbook(path):
        return path.name, _join.plain_table(_grid.TextGrid(data, own), own)
    grids = {name: grid for name, grid in _workbook.sheets(data, sheet).items() if any(grid.rows())}
    if len(grids) != 1:
        raise ValueError(f"it has the sheets {listing(grids)}: choose one with --analytes-sheet")
    (grid,) = grids.values()
    return grid.kind, _join.plain_table(grid, own)


def _read_batch(paths: list[Path], options: Options) -> Spectra:
    parts = [_read_one(path, options) for path in paths]
    first = parts[0]
    for path, part in zip(paths, parts, strict=True):
        if not same_axis(first.axis, part.axis):
            ours, theirs = (
                f"{a.size} channels from {a[0]:g} to {a[-1]:g}" for a in (part.axis, first.axis)
            )
            raise ValueError(
                f"{path}: its axis ({ours}) differs from that of {paths[0]} ({theirs}): "
                "correct the files separately, or resample them to one axis"
            )
    names = np.repeat([path.name for path in paths], [len(part.values) for part in parts])

    def stacked(tables: list[pd.DataFrame]) -> pd.DataFrame:
        table = pd.concat(tables, ignore_index=True)
        table.insert(0, unique_names([*table.columns, "file"])[-1], names.tolist())
        return table

    return dataclasses.replace(
        first,
        values=np.concatenate([part.values for part in parts]),
        metadata=stacked([part.metadata for part in parts]),
        description=f"{len(paths)} files; the first {first.description}",
        _cells=stacked([part._cells for part in parts]).fillna(""),
        _places=None,
        _axis_name=None,
        _shape=None,
    )
