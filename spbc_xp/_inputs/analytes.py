"""Analytes as a matrix beside the spectra, with categories one-hot encoded."""

from __future__ import annotations

import math
import numbers
from typing import Any, TypeAlias

import numpy as np

from .._base import chunk_position
from .._base.arrays import any_if_readable, is_readable, is_torch, namespace, to_numpy
from .._base.arrays.transfer import into_trace, move_to
from .._base.protocols import Array
from . import checks
from .batch import Batch
from .labels import axes_of, folded, is_pandas, places_of
from .quantities import numbers_in, numbers_or_none

#: For each analyte as the user gave it: its name if it has one, and its categories if it has any.
Encoding: TypeAlias = tuple[tuple[str | None, tuple[str, ...] | None], ...]
# As pandas, polars and Arrow spell their types.
_CATEGORY_TYPES = ("category", "Categorical", "Enum", "dictionary")


def width(encoding: Encoding) -> int:
    return sum(1 if levels is None else len(levels) for _, levels in encoding)


def encode(analytes: object, batch: Batch, known: Encoding | None = None) -> tuple[Array, Encoding]:
    """(m, p) numbers in the order of the spectra, but in their own library and precision."""
    given = into_trace(analytes, batch.rows) if analytes is not None else None
    given = batch.labels.per_spectrum("analytes", given)
    return encode_rows(given, batch.shape, batch.rows.shape[1], known)


def encode_rows(
    analytes: object, shape: tuple[int, ...], channels: int, known: Encoding | None
) -> tuple[Array, Encoding]:
    if analytes is None:
        raise TypeError("analytes is None: pass a measured value for each spectrum, or use eilers")
    table = aligned(as_table(analytes), shape, channels)
    count = table.shape[1]
    names = names_of(analytes, shape, count, known)
    declared = declared_categories(analytes, count)
    if known is not None:
        table = in_known_order(table, names, known)
        declared = [levels is not None for _, levels in known]
    if any(declared) or (isinstance(table, np.ndarray) and table.dtype.kind in "OUSTMm"):
        table, encoding = _one_hot(to_numpy(table), names, declared, known)
    else:
        encoding = tuple((name, None) for name in names)
    return checks.real_array("analytes", table), known or encoding


def finite_beside(
    table: Array, like: Array, ignored: Array | None = None, remedy: str = ""
) -> Array:
    """In the library and dtype of `like`, with zeros where it is `ignored`."""
    xp, values = namespace(like), move_to(table, like)
    values = values if ignored is None else xp.where(ignored, 0.0, values)
    if is_readable(values) and any_if_readable(bad := ~xp.isfinite(values)):
        rows = np.flatnonzero(to_numpy(bad).any(axis=1))
        raise ValueError(
            f"analytes are missing, NaN or infinite for {rows.size} spectra"
            f"{chunk_position.scope()}, first in row {chunk_position.true_row(int(rows[0]))}: "
            "drop those spectra, or " + (remedy or "fill them in with spbc_xp.estimate_analytes")
        )
    return values


def as_table(analytes: object, name: str = "analytes") -> Array:
    if is_torch(analytes):
        return analytes
    if isinstance(analytes, np.ma.MaskedArray):
        blank = np.nan if analytes.dtype.kind in "iuf" else None
        return np.where(analytes.mask, blank, analytes.data)  # type: ignore[arg-type]
    table = checks.as_array(name, analytes)
    is_text = isinstance(table, np.ndarray) and table.dtype.kind == "U"
    if is_text and isinstance(analytes, (list, tuple)):
        return np.array(analytes, dtype=object)  # NumPy has turned numbers among text into text
    return table


def declared_categories(analytes: Any, count: int) -> list[bool]:
    if is_torch(analytes) or isinstance(analytes, np.ndarray):
        return [False] * count
    if hasattr(analytes, "column_names"):  # Arrow
        kinds = analytes.schema.types
    elif hasattr(analytes, "columns"):
        kinds = analytes.dtypes
    else:
        kinds = [getattr(analytes, "dtype", getattr(analytes, "type", ""))] * count
    return [str(kind).startswith(_CATEGORY_TYPES) for kind in kinds]


def names_of(
    analytes: Any, shape: tuple[int, ...], count: int, known: Encoding | None
) -> list[str | None]:
    if is_torch(analytes):
        return [None] * count
    axes, name = axes_of(analytes), getattr(analytes, "name", None)
    across = axes[-1].labels if axes and analytes.shape[-1] == count else None
    is_table = count > 1 or len(axes) > max(len(shape), 1)
    if hasattr(analytes, "column_names"):
        found = list(analytes.column_names)
    elif across is not None and (is_table or (not shape and _is_row(analytes, known))):
        found = list(across)
    else:
        found = [name] * count if count == 1 else [None] * count
    return [str(name) if isinstance(name, str) and name else None for name in found]


def _is_row(one_value: Any, known: Encoding | None) -> bool:
    """A row of a table is named for its sample and indexed by analytes; a column is the reverse."""
    if not is_pandas(one_value) or one_value.name is None:
        return False
    wanted = [folded(name) for name, _ in known or ()]
    return not isinstance(one_value.name, str) or folded(one_value.index[0]) in wanted


def aligned(table: Array, shape: tuple[int, ...], channels: int) -> Array:
    given, m = tuple(table.shape), math.prod(shape)
    if 0 not in given and (given in (shape, (m,)) or given[:-1] in (shape, (m,))):
        return namespace(table).reshape(table, (m, -1))
    remedy = "Give one value, or one row of values, for each spectrum"
    if given[:1] == (channels,):
        remedy = "X looks transposed: pass X.T, with the channels last"
    elif given[1:] == (m,):
        remedy = "The analytes look transposed: put each analyte in a column"
    raise ValueError(f"analytes has shape {given}, but X has {m} spectra {shape}. {remedy}")


def in_known_order(table: Array, names: list[str | None], known: Encoding) -> Array:
    wanted = [name for name, _ in known]
    if None not in wanted and any(names) and names != wanted:
        places = [_place(str(name), names, wanted) for name in wanted]
        if len(set(places)) < len(places):
            raise ValueError(f"analytes has columns {names}, but the model needs {wanted}")
        return table[:, places]
    if table.shape[1] != len(known):
        raise ValueError(
            f"analytes has {table.shape[1]} column(s), but the model was fitted with "
            f"{len(known)}: pass the same analytes, in the same order"
        )
    pairs = zip(names, wanted, strict=True)
    if any(name and other and folded(name) != folded(other) for name, other in pairs):
        raise ValueError(
            f"analytes has columns {names}, but the model needs {wanted}, in that order"
        )
    return table


def _place(name: str, names: list[str | None], wanted: list[str | None]) -> int:
    places = places_of(name, names)
    if len(places) != 1:
        raise ValueError(
            f"analytes has columns {names!s:.200}, but the model needs {wanted}, each once: pass "
            "those, or if only the names differ, drop them with .to_numpy()"
        )
    return places[0]


def _label(value: object) -> str:
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and value % 1 == 0:
        return str(int(float(value)) if isinstance(value, float) else value)
    return value.decode() if isinstance(value, bytes) else str(value)


def _one_hot(
    table: np.ndarray, names: list[str | None], declared: list[bool], known: Encoding | None
) -> tuple[Array, Encoding]:
    blocks, encoding = list[np.ndarray](), []
    for j, column in enumerate(table.T):
        levels = None
        if known is not None and not declared[j]:
            block = numbers_in("analytes", column)
        elif not declared[j] and (found := numbers_or_none("analytes", column)) is not None:
            block = found
        else:
            missing = np.array([checks.is_missing(value) for value in column])
            labels = np.array([_label(value) for value in column])
            levels = known[j][1] if known else _levels(labels[~missing], declared[j])
            unseen = sorted(set(labels[~missing].tolist()) - set(levels or ()))
            if unseen:
                raise ValueError(
                    f"analytes has the category {unseen[0]!r}, but the model knows only "
                    f"{list(levels or ())}: fit it again with samples of every category"
                )
            block = np.where(missing[:, None], np.nan, labels[:, None] == np.array(levels))
        blocks.append(block.reshape(len(column), -1))
        encoding.append((names[j], levels))
    return np.hstack(blocks), tuple(encoding)


def _levels(labels: np.ndarray, declared: bool) -> tuple[str, ...]:
    levels = tuple(sorted(set(labels.tolist())))
    if not levels:
        raise ValueError("analytes has a column in which every value is missing: leave it out")
    if len(levels) == labels.size > 2 and not declared:
        raise ValueError(
            "analytes is text with a different value for every spectrum, so it cannot be a "
            "category: pass concentrations as numbers and dates as dates, and leave sample IDs out"
        )
    return levels
