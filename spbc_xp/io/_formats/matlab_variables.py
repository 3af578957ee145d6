"""The variables of a MAT file, alike whether SciPy or h5py had to read them."""

from __future__ import annotations

import io
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ..._base.arrays.memory import host_capacity
from ..._base.messages import require
from .._source import MAX_FILE_BYTES, Source, check_fits, too_large
from .instrument import in_library
from .matlab_elements import HEADER_BYTES, inflated

#: An array of numbers or of lines of text; a cell array, with dtype object; or a struct's fields.
Value: TypeAlias = "np.ndarray | dict[str, Value]"

_DEEPEST = 6


def variables(source: Source) -> dict[str, Value]:
    if source.head[HEADER_BYTES - 4 : HEADER_BYTES] in (b"\0\2IM", b"\2\0MI"):
        return _by_h5py(source)
    from scipy.io import loadmat

    data = inflated(source.contents())
    with in_library("MATLAB data"):
        stored = loadmat(io.BytesIO(data))
    return {name: _from_scipy(value, 0) for name, value in stored.items() if name[:2] != "__"}


def _from_scipy(value: Any, depth: int) -> Value:
    if not isinstance(value, np.ndarray) or depth > _DEEPEST:
        return {}
    if value.dtype.names:
        fields = value.dtype.names if value.size == 1 else ()
        return {name: _from_scipy(value[name].item(), depth + 1) for name in fields}
    return (
        _cells(value, lambda cell: _from_scipy(cell, depth + 1)) if value.dtype == object else value
    )


def _cells(cells: np.ndarray, convert: Callable[[Any], Value]) -> np.ndarray:
    converted = np.empty(cells.shape, object)
    for index, cell in np.ndenumerate(cells):
        converted[index] = convert(cell)
    return converted


def _by_h5py(source: Source) -> dict[str, Value]:
    h5py, path, total = require("h5py", "vendor"), source.plain_path(), 0
    source.check_size()

    def members(group: Any, depth: int) -> dict[str, Value]:
        # A link or external storage would have us read some other file.
        names = [
            n
            for n in group
            if n[0] != "#" and isinstance(group.get(n, getlink=True), h5py.HardLink)
        ]
        return {name: converted(group[name], depth + 1) for name in names}

    def converted(node: Any, depth: int) -> Value:
        nonlocal total
        if depth > _DEEPEST or "MATLAB_sparse" in node.attrs:
            return {}
        if isinstance(node, h5py.Group):
            return members(node, depth)
        if node.attrs.get("MATLAB_empty") or node.external or node.is_virtual:
            return np.empty((0, 0))
        total += max(node.nbytes, 256)
        if total > min(MAX_FILE_BYTES, host_capacity() // 4):
            raise MemoryError
        array = np.asarray(node[()]).T  # MATLAB counts its dimensions the other way round
        if array.dtype == object:
            return _cells(array, lambda reference: converted(node.file[reference], depth + 1))
        if node.attrs.get("MATLAB_class") in (b"char", "char"):
            return np.array(
                [row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in array]
            )
        return {} if node.attrs.get("MATLAB_object_decode") else array

    try:
        with in_library("MATLAB 7.3 data"), h5py.File(path, "r") as file:
            return members(file, 0)
    except ValueError:
        if total > MAX_FILE_BYTES:
            raise too_large(MAX_FILE_BYTES) from None
        check_fits(4 * total)
        raise
