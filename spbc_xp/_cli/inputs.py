"""From the options to spectra, analytes and arrays on a device."""

from __future__ import annotations

import dataclasses
import os
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd

from .. import io
from .._base.messages import (
    BaselineWarning,
    Message,
    OptionError,
    diverted,
    listing,
    progress_bar,
    require,
    text_of,
    warn,
)
from .._base.protocols import Array
from .._inputs.analytes import Encoding
from .._inputs.labels import folded
from .._inputs.quantities import is_text, numbers_in, numbers_or_none
from ..io._batches import batch_of, entries_of, is_folder
from ..io._choice import ReadOptions
from ..io._read import Additions, completed, files_in, read_one, sheets_with_column
from ..io._spectra import find_column
from . import outputs
from .resampling import File, Resampler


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


def additions(args: Namespace) -> Additions:
    return Additions(*(getattr(args, name) for name in Additions._fields))


def open_folders(args: Namespace) -> None:
    """Put their files in their place, but for those that have another part in the command."""
    # A path would forget the slash at its end, which asks `correct` for a folder.
    args.has_slash, args.output = args.output.endswith(("/", os.sep)), Path(args.output)
    args.into_folder = False
    args.given, args.has_folder = args.files, any(map(is_folder, args.files))
    if not args.has_folder:
        return
    named = {key: path.resolve() for key, path in vars(args).items() if isinstance(path, Path)}
    others = {
        path
        for key, path in named.items()
        if key in ("analytes_file", "model") or outputs.is_by_product(key, path)
    }
    files = (file for path in args.given for file in files_in(path))
    args.files = list({place: f for f in files if (place := f.resolve()) not in others}.values())
    if not args.files:
        raise ValueError(f"{listing(args.given)} holds no spectra: name the folder that has them")
    inner = (entry for path in filter(is_folder, args.given) for entry in entries_of(path))
    known = {*named.values(), *map(Path.resolve, args.given)}
    if passed := [entry for entry in inner if is_folder(entry) and entry.resolve() not in known]:
        warn(f"passed over the folder(s) {listing(passed, 3)}: name them too, to take their files")


def failing(args: Namespace) -> Callable[[Sequence[Path], Exception], None]:
    """What to do about files that cannot be done. In a folder, the others go on."""

    def fail(paths: Sequence[Path], error: Exception) -> None:
        names = ", ".join(map(str, paths))
        text = Message(f"{names}: " * (not str(error).startswith(names)), text_of(error))
        if os.environ.get("SPBC_XP_DEBUG") or not (args.has_folder or args.into_folder):
            raise OptionError(text) from error
        args.failures.append(text)

    return fail


def each_file(args: Namespace, advance: Callable[[int], object]) -> Iterator[File]:
    """Those that can be read. A warning is given once, with the files that it is about."""
    options, warned = reading_options(args), dict[str, list[Path]]()
    for path in args.files:
        heard: list[BaselineWarning] = []
        try:
            with diverted(heard.append):
                spectra = read_one(path, options)
        except (ValueError, OSError, ImportError) as error:
            failing(args)([path], error)
            advance(2)
            continue
        for warning in heard:
            warned.setdefault(text_of(warning), []).append(path)
        advance(1)
        yield File(path, spectra)
    for text, paths in warned.items():
        warn(Message(f"{listing(paths, 2)}: ", text))


def read(args: Namespace, wanted: list[str], resampler: Resampler) -> io.Spectra:
    """As one batch. Say how it was read. A wanted column is looked for in other sheets too."""
    options, more = reading_options(args), additions(args)
    is_lone = len(args.files) == 1 and not args.has_folder
    if is_lone:
        files = [File(args.files[0], read_one(args.files[0], options))]
    else:
        with progress_bar(len(args.files), "reading") as bar:
            files = list(each_file(args, lambda _: bar.update()))
    files = resampler(files, failing(args)) if args.resample else files
    if not files:
        raise ValueError("no file could be used, so nothing was written")
    paths, parts = zip(*files, strict=True)
    batch = parts[0] if is_lone else batch_of(paths, parts)
    spectra = completed(batch, paths, options, more)
    lacking = [name for name in wanted if find_column(spectra.metadata, name) is None]
    if lacking and is_lone and not (more.analytes_file or more.analytes_sheet):
        sheets = sheets_with_column(paths[0], lacking[0])
        if len(sheets) > 1:
            raise ValueError(
                f"{lacking[0]!r} is in the sheets {listing(sheets)}: choose with --analytes-sheet"
            )
        if sheets:
            spectra = completed(batch, paths, options, more._replace(analytes_sheet=sheets[0]))
    print(f"Read {listing([path.name for path in paths], 2)}: {spectra.description}", flush=True)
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
    return list(map(_name, spectra.metadata.index, spectra.metadata.to_numpy(object)))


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
