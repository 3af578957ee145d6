"""Parsing a regular block of delimited text at full speed.

Each parser returns the numeric columns as an array and the others as categories (long form
repeats each key for every channel), or None if anything is odd. A careful pass can then mend the
block, or say where it is wrong.
"""

from __future__ import annotations

import io
import itertools
import re
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

Parsed: TypeAlias = "tuple[np.ndarray, list[Any]] | None"

#: Below this size, importing pyarrow takes longer than it saves.
ARROW_MIN_BYTES = 2**22
_PIECE_BYTES = _CELLS_AT_ONCE = 2**20
_LINE_FEED = re.compile(b"\n")
_MISSING = ["", "NA", "NaN", "nan"]
# Before 3.1, the default parser of pandas can be off in the last digit.
_IS_EXACT = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)


class NumberLines(NamedTuple):
    data: memoryview
    delimiter: str
    decimal: str
    width: int
    texts: list[int]

    @property
    def numeric(self) -> list[int]:
        return sorted(set(range(self.width)) - set(self.texts))


def parse(block: NumberLines, clean: Callable[[str], str]) -> Parsed:
    found = (len(block.data) >= ARROW_MIN_BYTES and _by_arrow(block)) or _by_pandas(block)
    if found is None:
        return None
    columns = []
    for codes, spellings in found[1]:
        merged, cells = pd.factorize(np.array([clean(cell) for cell in spellings], object))
        if len(cells) < len(spellings):  # some differed only in their spaces
            codes = merged.take(codes)
        columns.append(pd.Categorical.from_codes(codes, pd.Index(cells, object), validate=False))
    return found[0], columns


def _by_arrow(block: NumberLines) -> Parsed:
    import pyarrow as pa
    from pyarrow import csv

    if block.delimiter == " ":  # it cannot treat a run of spaces as one
        return None
    names, text = list(map(str, range(block.width))), pa.dictionary(pa.int32(), pa.string())
    kinds = dict.fromkeys(names, pa.float64()) | {names[j]: text for j in block.texts}
    options = (
        csv.ReadOptions(column_names=names, use_threads=False, block_size=2**30),
        csv.ParseOptions(delimiter=block.delimiter),
        csv.ConvertOptions(column_types=kinds, null_values=_MISSING, decimal_point=block.decimal),
    )
    pieces, numeric = list(_pieces(block)), block.numeric

    def parse_into(piece: memoryview, start: int) -> tuple[range, list[Any]]:
        table = csv.read_csv(pa.BufferReader(pa.py_buffer(piece)), *options)
        rows = range(start, start + table.num_rows)
        if rows and numeric:
            (batch,) = table.select(numeric).combine_chunks().to_batches()
            tensor = batch.to_tensor(null_to_nan=True, row_major=False)
            numbers[:, rows.start : rows.stop] = tensor.to_numpy().T
        return rows, [table.column(j).chunks for j in block.texts]

    # Fresh memory costs as much as parsing, so each piece goes straight to its place.
    try:
        with ThreadPoolExecutor(min(pa.cpu_count(), len(pieces))) as pool:
            starts = np.cumsum([0, *pool.map(_count_lines, pieces)]).tolist()
            numbers = np.empty((len(numeric), starts[-1]))
            filled, texts = zip(*pool.map(parse_into, pieces, starts), strict=True)
    except ValueError:
        return None
    if sum(map(len, filled)) < starts[-1]:  # some lines were blank
        numbers = np.concatenate([numbers[:, rows.start : rows.stop] for rows in filled], axis=1)
    columns = (
        pa.chunked_array(itertools.chain(*chunks), text).combine_chunks()
        for chunks in zip(*texts, strict=True)
    )
    return numbers.T, [(c.indices.to_numpy(), c.dictionary.to_pylist()) for c in columns]


def _pieces(block: NumberLines) -> Iterator[memoryview]:
    """Whole lines: few enough to stay in the cache, unless that leaves each column too little."""
    size, start = min(max(_PIECE_BYTES, _PIECE_BYTES * block.width // 256), 2**25), 0
    while start < len(block.data):
        line_feed = _LINE_FEED.search(block.data, start + size)
        stop = line_feed.end() if line_feed else len(block.data)
        yield block.data[start:stop]
        start = stop


def _count_lines(piece: memoryview) -> int:
    return int(np.count_nonzero(np.frombuffer(piece, np.uint8)[:-1] == ord("\n"))) + 1


def _by_pandas(block: NumberLines) -> Parsed:
    numeric, width = block.numeric, block.width
    try:
        # pandas would work in such pieces by itself, but warn if a column's type changed.
        with pd.read_csv(
            io.BytesIO(block.data),
            sep=r"\s+" if block.delimiter == " " else block.delimiter,
            header=None,
            decimal=block.decimal,
            skipinitialspace=True,
            dtype=dict.fromkeys(block.texts, object),
            keep_default_na=False,
            na_values=dict.fromkeys(numeric, _MISSING),
            low_memory=False,
            chunksize=max(1, _CELLS_AT_ONCE // width),
            **({} if _IS_EXACT else {"float_precision": "round_trip"}),
        ) as pieces:
            table = pd.concat(pieces)
    except ValueError:
        return None
    kinds = table.dtypes.tolist()
    if len(kinds) < width or any(kinds[j].kind not in "fiu" for j in numeric):
        return None
    last = table[width - 1]  # pandas pads a short row without a word
    if (last.isna() | (last == "")).any() or (table.iloc[:, width:] != "").any(axis=None):
        return None
    return table[numeric].to_numpy(np.float64), [pd.factorize(table[j]) for j in block.texts]
