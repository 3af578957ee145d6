"""Analytes as a matrix beside the spectra, with categories one-hot encoded."""

from __future__ import annotations

import math
import numbers
from typing import Any, TypeAlias

import numpy as np

from .._base.arrays import any_if_readable, is_torch, namespace, to_numpy
from .._base.protocols import Array
from .._base.transfer import into_trace, move_to
from . import checks

#: For each analyte as the user gave it: its name if it has one, and its categories if it has any.
Encoding: TypeAlias = tuple[tuple[str | None, tuple[str, ...] | None], ...]


def width(encoding: Encoding) -> int:
    return sum(1 if levels is None else len(levels) for _, levels in encoding)


def encode(
    analytes: object,
    shape: tuple[int, ...],
    like: Array,
    known: Encoding | None = None,
    *,
    allow_missing: bool = False,
) -> tuple[Array, Encoding]:
    """(m, p) analytes for spectra of batch shape `shape`, beside the (any, n) array `like`."""
    if analytes is None:
        raise TypeError("analytes is None: pass a measured value for each spectrum, or use eilers")
    xp = namespace(like)
    names, labelled, table = _as_table(into_trace(analytes, like))
    table = aligned(table, shape, like.shape[-1])
    count = table.shape[1]
    names, labelled = names or [None] * count, labelled or [False] * count
    if known is not None:
        table = in_known_order(table, names, known)
        labelled = [levels is not None for _, levels in known]
    if any(labelled) or (isinstance(table, np.ndarray) and table.dtype.kind in "OUST"):
        table, encoding = _one_hot(to_numpy(table), names, labelled, known)
    else:
        encoding = tuple((name, None) for name in names)
    values = move_to(checks.real_array("analytes", table), like)
    bad = xp.isinf(values) if allow_missing else ~xp.isfinite(values)
    if any_if_readable(bad):
        rows = np.flatnonzero(to_numpy(bad).any(axis=1))
        raise ValueError(
            f"analytes are missing, NaN or infinite for {rows.size} spectra, first in row "
            f"{rows[0]}: drop those spectra, or fill them in with spbc_xp.estimate_analytes"
        )
    return values, known or encoding


def _as_table(analytes: Any) -> tuple[list[str | None], list[bool], Array]:
    if is_torch(analytes):
        return [], [], analytes
    if hasattr(analytes, "columns") and hasattr(analytes, "dtypes"):
        names = [name if isinstance(name, str) else None for name in analytes.columns]
        return names, [str(kind) == "category" for kind in analytes.dtypes], np.asarray(analytes)
    if isinstance(analytes, np.ma.MaskedArray):
        return [], [], np.where(analytes.mask, None, analytes.data)  # type: ignore[call-overload]
    table = checks.as_array("analytes", analytes)
    if (
        isinstance(analytes, (list, tuple))
        and isinstance(table, np.ndarray)
        and table.dtype.kind == "U"
    ):
        table = np.array(analytes, dtype=object)  # NumPy has turned numbers among text into text
    return [], [True] if str(getattr(analytes, "dtype", "")) == "category" else [], table


def aligned(table: Array, shape: tuple[int, ...], channels: int) -> Array:
    given, m = tuple(table.shape), math.prod(shape)
    if 0 not in given and (given in (shape, (m,)) or given[:-1] in (shape, (m,))):
        return namespace(table).reshape(table, (m, -1))
    remedy = "Give one value, or one row of values, for each spectrum"
    if given[:1] == (channels,):
        remedy = "X looks transposed: pass X.T, or axis=0"
    elif given[1:] == (m,):
        remedy = "The analytes look transposed: put each analyte in a column"
    raise ValueError(f"analytes has shape {given}, but X has {m} spectra {shape}. {remedy}")


def in_known_order(table: Array, names: list[str | None], known: Encoding) -> Array:
    wanted = [name for name, _ in known]
    if None not in names and None not in wanted and names != wanted:
        if not set(wanted) <= set(names):
            raise ValueError(f"analytes has columns {names}, but the model needs {wanted}")
        return table[:, [names.index(name) for name in wanted]]
    if table.shape[1] != len(known):
        raise ValueError(
            f"analytes has {table.shape[1]} column(s), but the model was fitted with "
            f"{len(known)}: pass the same analytes, in the same order"
        )
    return table


def _label(value: object) -> str:
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and value % 1 == 0:
        return str(int(float(value)) if isinstance(value, float) else value)
    return value.decode() if isinstance(value, bytes) else str(value)


def _one_hot(
    table: np.ndarray, names: list[str | None], labelled: list[bool], known: Encoding | None
) -> tuple[Array, Encoding]:
    blocks, encoding = list[np.ndarray](), []
    for j, column in enumerate(table.T):
        missing = np.array([checks.is_missing(value) for value in column])
        has_text = known is None and any(isinstance(value, (str, bytes)) for value in column)
        levels = None
        if labelled[j] or has_text:
            labels = np.array([_label(value) for value in column])
            levels = known[j][1] if known else _levels(labels[~missing], labelled[j])
            unseen = sorted(set(labels[~missing].tolist()) - set(levels or ()))
            if unseen:
                raise ValueError(
                    f"analytes has the category {unseen[0]!r}, but the model knows only "
                    f"{list(levels or ())}: fit it again with samples of every category"
                )
            blocks.append(np.where(missing[:, None], np.nan, labels[:, None] == np.array(levels)))
        else:
            blocks.append(np.asarray(checks.real_array("analytes", column[:, None])))
        encoding.append((names[j], levels))
    return np.hstack(blocks), tuple(encoding)


def _levels(labels: np.ndarray, declared: bool) -> tuple[str, ...]:
    levels = tuple(sorted(set(labels.tolist())))
    if not levels or (len(levels) == labels.size > 2 and not declared):
        raise ValueError(
            "analytes is text with a different value for every spectrum, so it cannot be a "
            "category: pass concentrations as numbers, and leave sample IDs out"
        )
    numeric = [level.lstrip("+-").replace(".", "", 1).isdigit() for level in levels]
    if not declared and any(numeric) and not all(numeric) and sum(numeric) > len(levels) / 2:
        raise ValueError(
            f"analytes mixes numbers with text such as {levels[numeric.index(False)]!r}: "
            "replace the text with numbers, or pass a pandas Categorical if these are classes"
        )
    return levels
