"""Analytes for lazy spectra."""

from __future__ import annotations

import math
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd

from .._base.arrays.transfer import move_to
from .._inputs.analytes import (
    Encoding,
    aligned,
    encode_rows,
    finite_beside,
    in_known_order,
    names_of,
)
from .._inputs.labels import is_data_array
from ._blocks import Blocks


def chunked_analytes(
    blocks: Blocks, analytes: Any, known: Encoding | None, may_be_missing: bool
) -> tuple[da.Array, Encoding]:
    """As numbers, with a last axis p, and chunked like the batch.

    Lazy numbers stay lazy. Categories are loaded, since all of them must be known at once.
    """
    shape = tuple(blocks.shape)
    analytes, names = _by_labels(blocks, analytes)
    has_levels = any(levels for _, levels in known or ())
    if isinstance(analytes, da.Array) and analytes.dtype.kind in "biuf" and not has_levels:
        values: da.Array = aligned(analytes.astype(float), shape, blocks.n)
        names = names or [None] * values.shape[1]
        values = values if known is None else in_known_order(values, names, known)
        encoding = known or tuple((name, None) for name in names)
    else:
        analytes = analytes.compute() if isinstance(analytes, da.Array) else analytes
        if names is not None:
            analytes = pd.DataFrame(aligned(analytes, shape, blocks.n), columns=names)
        table, encoding = encode_rows(analytes, shape, blocks.n, known)
        on_host = np.empty((0, 0), float)
        values = move_to(table, on_host) if may_be_missing else finite_beside(table, on_host)
    chunks = (*blocks.data.chunks[:-1], -1)
    return da.asarray(values.reshape(*shape, -1)).rechunk(chunks), encoding


def _by_labels(blocks: Blocks, analytes: Any) -> tuple[Any, list[str | None] | None]:
    """In the order of the spectra, and their names unless they carry them."""
    labels = blocks.labels
    if labels is None or not (is_data_array(analytes) or isinstance(analytes, (str, list))):
        return blocks.pairing.per_spectrum("analytes", analytes), None
    dims = tuple(dim for i, dim in enumerate(labels.dims) if i != blocks.axis)
    if is_data_array(analytes):
        values = blocks.in_order(analytes, dims)
        count = math.prod(values.shape[len(dims) :])
        spread = analytes.expand_dims([dim for dim in dims if dim not in analytes.dims])
        return values, names_of(spread.transpose(*dims, ...), tuple(blocks.shape), count, None)
    names = [analytes] if isinstance(analytes, str) else analytes
    if all(isinstance(name, str) and name in labels.coords for name in names):
        columns = [blocks.in_order(labels[name], dims).ravel() for name in names]
        if all(column.dtype.kind in "biuf" for column in columns):
            return np.stack(columns, axis=1), names
        return pd.DataFrame(dict(zip(names, map(np.asarray, columns), strict=True))), None
    if isinstance(analytes, str):
        raise ValueError(
            f"analytes is {analytes!r}, but X has the coordinates {list(labels.coords)}"
        )
    return analytes, None
