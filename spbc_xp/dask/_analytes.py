"""Analytes for lazy spectra."""

from __future__ import annotations

from typing import Any

import dask.array as da
import numpy as np
import pandas as pd

from .._methods.analytes import Encoding, aligned, encode, in_known_order
from ._blocks import Blocks, is_labelled


def chunked_analytes(
    blocks: Blocks, analytes: Any, known: Encoding | None
) -> tuple[da.Array, Encoding]:
    """As numbers, with a last axis p, and chunked like the batch.

    Lazy numbers stay lazy. Categories are loaded, since all of them must be known at once.
    """
    shape, names = tuple(blocks.shape), None
    if blocks.labels is not None:
        analytes, names = _by_labels(blocks, analytes)
    has_levels = any(levels for _, levels in known or ())
    if isinstance(analytes, da.Array) and analytes.dtype.kind in "biuf" and not has_levels:
        values: da.Array = aligned(analytes.astype(float), shape, blocks.n)
        names = names or [None] * values.shape[1]
        values = values if known is None else in_known_order(values, names, known)
        encoding = known or tuple((name, None) for name in names)
    else:
        analytes = analytes.compute() if isinstance(analytes, da.Array) else analytes
        analytes = analytes if names is None else pd.DataFrame(analytes, columns=names)
        values, encoding = encode(analytes, shape, np.empty((0, blocks.n)), known)
    chunks = (*blocks.data.chunks[:-1], -1)
    return da.asarray(values.reshape(*shape, -1)).rechunk(chunks), encoding


def _by_labels(blocks: Blocks, analytes: Any) -> tuple[Any, list[str | None] | None]:
    labels = blocks.labels
    dims = tuple(dim for i, dim in enumerate(labels.dims) if i != blocks.axis)
    if is_labelled(analytes):
        return blocks.in_order(analytes, dims), None
    names = [analytes] if isinstance(analytes, str) else analytes
    if isinstance(names, list) and all(isinstance(n, str) and n in labels.coords for n in names):
        columns = [blocks.in_order(labels[name], dims).ravel() for name in names]
        if any(column.dtype.kind not in "biuf" for column in columns):
            columns = [np.asarray(column).astype(object) for column in columns]
        return np.stack(columns, axis=1), names
    if isinstance(analytes, str):
        raise ValueError(
            f"analytes is {analytes!r}, but X has the coordinates {list(labels.coords)}"
        )
    return analytes, None
