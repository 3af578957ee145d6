"""From the options to spectra, analytes and arrays on a device."""

from __future__ import annotations

import dataclasses
from argparse import Namespace
from collections.abc import Iterable
from typing import cast

import numpy as np
import pandas as pd

from .. import io
from .._base.messages import require, warn
from .._base.protocols import Array
from .._inputs.analytes import Encoding
from .._inputs.labels import folded
from .._inputs.quantities import is_text, numbers_in, numbers_or_none
from ..io._choice import ReadOptions, listing
from ..io._read import sheets_with_column
from ..io._spectra import find_column


def reading_options(args: Namespace) -> ReadOptions:
    given = {field.name: getattr(args, field.name) for field in dataclasses.fields(ReadOptions)}
    axis = args.channel_axis
    given |= {
        "header": None if args.header is None else args.header == "yes",
        "channels": args.channels and tuple(map(int, args.channels)),
        "delimiter": {"tab": "\t", "\\t": "\t", "space": " "}.get(args.delimiter, args.delimiter),
        "channel_axis": int(axis) if axis and axis.lstrip("-").isdigit() else axis,
    }
    if (args.axis_column or "").isdigit():
        given["axis_column"] = int(args.axis_column)
    return ReadOptions(**given)


def read(args: Namespace, wanted: list[str]) -> io.Spectra:
    """Say how the files were read. A wanted column is looked for in other sheets too."""
    options = vars(reading_options(args)) | {"id_column": args.id_column, "shape": args.shape}
    source = {"analytes_file": args.analytes_file, "analytes_sheet": args.analytes_sheet}
    spectra = io.read(args.files, **options, **source)
    lacking = [name for name in wanted if find_column(spectra.metadata, name) is None]
    if lacking and not any(source.values()) and len(args.files) == 1:
        sheets = sheets_with_column(args.files[0], lacking[0])
        if len(sheets) > 1:
            raise ValueError(
                f"{lacking[0]!r} is in the sheets {listing(sheets)}: choose with --analytes-sheet"
            )
        if sheets:
            spectra = io.read(args.files, **options, analytes_sheet=sheets[0])
    print(
        f"Read {listing([path.name for path in args.files], 2)}: {spectra.description}", flush=True
    )
    return spectra


def column_name(table: pd.DataFrame, name: str, option: str) -> str:
    found = find_column(table, name)
    if found is None:
        raise ValueError(
            f"{option}: there is no column {name!r}. The columns beside the spectra are: "
            f"{listing(table.columns, 20) or 'none'}. "
            "To take it from another table, use --analytes-file"
        )
    return found


def column(spectra: io.Spectra, name: str, option: str) -> pd.Series:
    """Numbers, or labels. A column of numbers with a stray word in it is neither."""
    values = spectra.metadata[column_name(spectra.metadata, name, option)]
    if values.dtype.kind == "f":
        return values
    subject = f"{option}: column {values.name!r}"
    word = next(filter(is_text, values.dropna().astype(str)), None)
    numbers = (numbers_in if word is None else numbers_or_none)(subject, values.to_numpy(object))
    if numbers is None and option == "--target":
        raise ValueError(f"{subject} holds the text {word!r}: make it a number")
    return values if numbers is None else pd.Series(numbers, name=values.name)


def analytes(
    spectra: io.Spectra, names: list[str], needed: np.ndarray | bool = True
) -> pd.DataFrame:
    """The columns, checked to be filled in the rows that are `needed`."""
    table = pd.concat([column(spectra, name, "--analyte") for name in names], axis=1)
    rows, columns = np.nonzero(table.isna().to_numpy() & np.reshape(needed, (-1, 1)))
    if rows.size:
        raise ValueError(
            f"--analyte: {table.columns[columns[0]]!r} is missing for {sample(spectra, rows[0])}, "
            f"and in {rows.size} cell(s) in all: fill them in, or delete those rows"
        )
    return table


def analytes_for(encoding: Encoding, given: list[str]) -> list[str]:
    """The columns that a fitted model needs: those that are named, or else its own."""
    names = given or [name for name, _ in encoding if name]
    if given and not encoding:
        raise ValueError("the model needs no analytes: leave --analyte out")
    if len(names) != len(encoding):
        raise ValueError(f"the model needs {len(encoding)} analyte(s): name each with --analyte")
    return names


def named_as_fitted(table: pd.DataFrame, encoding: Encoding) -> pd.DataFrame:
    """Columns that are named otherwise than when the model was fitted go by order."""
    names = [name for name, _ in encoding]
    given, wanted = ([folded(name) for name in both] for both in (table.columns, names))
    if None in names or set(given) == set(wanted):
        return table
    if any(name in wanted and name != own for name, own in zip(given, wanted, strict=True)):
        raise ValueError(
            f"--analyte names {listing(table.columns)}, but the model was fitted on "
            f"{listing(names)}: give them in that order"
        )
    warn(f"the model was fitted on {listing(names)}, and is given {listing(table.columns)}")
    return table.set_axis(range(table.shape[1]), axis=1)


def groups(spectra: io.Spectra, name: str | None) -> pd.Series | None:
    if name == "none" and find_column(spectra.metadata, name) is None:
        return pd.Series(range(len(spectra.values)))
    return spectra.metadata[column_name(spectra.metadata, name, "--groups")] if name else None


def labelled(args: Namespace, spectra: io.Spectra) -> io.Spectra:
    """With their values on the chosen device."""
    values = on_device(spectra.values, args.backend, args.device)
    return dataclasses.replace(spectra, values=cast(np.ndarray, values))


def sample(spectra: io.Spectra, row: int) -> str:
    return _name(row, spectra.metadata.iloc[row])


def names(spectra: io.Spectra) -> list[str]:
    return [_name(row, cells) for row, cells in enumerate(spectra.metadata.to_numpy(object))]


def _name(row: int, cells: Iterable[object]) -> str:
    labels = [cell for cell in cells if isinstance(cell, str)]
    return f"spectrum {row + 1}" + (f" ({labels[0]})" if labels else "")


def refuse_missing(spectra: io.Spectra, ignored: np.ndarray | bool, remedy: str) -> None:
    rows, columns = np.nonzero(~np.isfinite(spectra.values) & ~np.asarray(ignored))
    if rows.size:
        raise ValueError(
            f"{rows.size} value(s) are missing, NaN or infinite, first in "
            f"{sample(spectra, rows[0])} "
            f"at {spectra.axis[columns[0]]:g}: {remedy}"
        )


def on_device(values: np.ndarray, backend: str, device: str | None) -> Array:
    kind, _, number = (device or "").partition(":")
    try:
        if backend == "torch":
            narrowed = values.astype("f4") if kind == "mps" else values
            return cast(Array, require("torch", "torch").tensor(narrowed, device=device))
        if backend == "jax":
            jax = require("jax", "jax")
            jax.config.update("jax_enable_x64", True)
            place = jax.devices(kind or None)[int(number or 0)]
            return cast(Array, jax.device_put(values, place))
        if backend == "cupy" and kind in ("", "cuda"):
            cupy = require("cupy", "cupy")
            cupy.cuda.Device(int(number or 0)).use()
            return cast(Array, cupy.asarray(values))
        if backend == "numpy" and kind in ("", "cpu"):
            return values
        reason = "choose another --backend"
    except (RuntimeError, AssertionError, IndexError, ValueError) as error:
        reason = str(error).partition("\n")[0][:150]
    raise ValueError(
        f"--device {device or 'default'} is not available with --backend {backend}: {reason}"
    )
