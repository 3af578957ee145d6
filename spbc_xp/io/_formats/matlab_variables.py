"""The variables of a MAT file, alike whether SciPy or h5py had to read them."""

from __future__ import annotations

import io
import struct
import zlib
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ..._base.arrays.devices import host_capacity
from ..._base.messages import require
from .._source import MAX_FILE_BYTES, Source, check_fits, damaged, too_large
from .instrument import check_within, in_library, unpacked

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


HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_NUMBER_TYPES = frozenset({1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18})


def inflated(data: bytes) -> bytes:
    """Unpacked within the limit, and checked: SciPy crashes on an element of an unknown type."""
    check_within(data, 0, HEADER_BYTES, "its header")
    order = "<" if data[HEADER_BYTES - 2 : HEADER_BYTES] == b"IM" else ">"
    parts, start, total = [data[:HEADER_BYTES]], HEADER_BYTES, 0
    while start < len(data):
        kind, size = unpacked(f"{order}2I", data, start, "a variable")
        check_within(data, start + 8, size, "a variable")
        part = data[start : start + 8 + size]
        if kind == _COMPRESSED:
            part = _decompressed(part[8:], order, MAX_FILE_BYTES - total)
        _check_elements(memoryview(part), order, 0)
        parts.append(part)
        start, total = start + 8 + size, total + len(part)
    return b"".join(parts)


def _decompressed(data: bytes, order: str, room: int) -> bytes:
    try:
        tag = zlib.decompressobj().decompress(data, 8)
        size = 8 + struct.unpack(f"{order}2I", tag)[1]
        if size > room:
            raise too_large(MAX_FILE_BYTES)
        check_fits(4 * size)
        stream = zlib.decompressobj()
        part = stream.decompress(data, size + 8)
    except (zlib.error, struct.error) as error:
        raise damaged(f"a variable cannot be unpacked: {error}") from error
    if not stream.eof:
        raise damaged("a variable is not of the size that it announces")
    return part


def _check_elements(data: memoryview, order: str, depth: int) -> list[tuple[int, memoryview]]:
    """Their types and contents."""
    elements, start = [], 0
    while start + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}2I", data, start)
        if kind >> 16:  # a small one, with its contents in the place of the size
            kind, contents, size = kind & 0xFFFF, data[start + 4 : start + 4 + (kind >> 16)], 0
        else:
            contents = data[start + 8 : start + 8 + size]
        if start + 8 + size > len(data) or kind not in (_MATRIX, *_NUMBER_TYPES) or depth > 100:
            raise damaged("a variable has a part of no known type or size")
        if kind == _MATRIX and size:
            _check_matrix(_check_elements(contents, order, depth + 1), order)
        elements.append((kind, contents))
        start += 8 + size + -size % 8
    return elements


def _check_matrix(parts: list[tuple[int, memoryview]], order: str) -> None:
    """Its flags, shape and name come first. The class in the flags says what must follow."""
    if len(parts) < 3 or len(parts[0][1]) != 8:
        raise damaged("a variable has no header")
    (flags,) = struct.unpack_from(f"{order}I", parts[0][1])
    kind, is_complex, kinds = flags & 0xFF, bool(flags & 0x800), [k for k, _ in parts[3:]]
    if kind > 15:  # a function or an object of the newer kind
        return
    shape = np.frombuffer(parts[1][1], f"{order}i4", len(parts[1][1]) // 4).astype(float)
    if kind <= 3:  # a cell array, a struct or an object
        is_whole = shape.prod() <= max(kinds.count(_MATRIX), 1000)
    else:
        count = (3 if kind == 5 else 1) + is_complex  # 5 is sparse
        is_whole = len(kinds) == count and _MATRIX not in kinds
        is_whole &= kind == 5 or shape.prod() <= max(len(parts[-1][1]), 1000)
    if not is_whole or shape.size < 2 or shape.min() < 0:
        raise damaged("a variable does not hold what its header announces")
