"""Galactic SPC: telling it from other files, and putting it in the form that openreadout takes."""

from __future__ import annotations

import struct
from collections.abc import Iterator

from .._source import Source, check_within, unpacked

_CURRENT, _BIG_ENDIAN, _OLD = 0x4B, 0x4C, 0x4D
_SHORT_VALUES, _LISTED_Z, _OWN_AXES, _LISTED_AXIS = 0x01, 0x10, 0x40, 0x80
_HEADER_BYTES, _SUBHEADER_BYTES, _LOG_POINTER = 512, 32, 248


def recognises(source: Source) -> bool:
    """Its mark is one byte, which text may have too, so the name or the header must fit."""
    head = source.head
    if len(head) < 2 or head[1] not in (_CURRENT, _BIG_ENDIAN, _OLD) or b"\0" not in head[:32]:
        return False
    if source.suffix == ".spc" or head[1] != _CURRENT or len(head) < 32:
        return source.suffix == ".spc"
    points, first, last, count = struct.unpack_from("<IddI", head, 4)
    ends_fit = all(end == 0 or 1e-12 < abs(end) < 1e12 for end in (first, last))
    return ends_fit and count < 2**24 and points < 2**31


def on_shared_axes(data: bytes) -> Iterator[bytes]:
    """The file, or a file for each trace if each has an axis of its own."""
    if data[1] != _CURRENT:
        yield data
        return
    check_within(data, 0, _HEADER_BYTES, "its header")
    header, start = bytearray(data[:_HEADER_BYTES]), _HEADER_BYTES
    count = max(*unpacked("<I", data, 24, "its header"), 1)  # a lone trace need not be counted
    header[2] = 0  # the technique, for which programs make up codes
    struct.pack_into("<I", header, 24, 1 if data[0] & _OWN_AXES else count)
    if not data[0] & _OWN_AXES:
        yield bytes(header) + data[start:]
        return
    header[0] = data[0] & ~_OWN_AXES | _LISTED_AXIS | _LISTED_Z
    struct.pack_into("<I", header, _LOG_POINTER, 0)
    for _ in range(count):
        (points,) = unpacked("<I", data, start + 16, "a trace")
        axis = start + _SUBHEADER_BYTES
        values = axis + 4 * points
        stop = values + points * (2 if data[0] & _SHORT_VALUES else 4)
        check_within(data, start, stop - start, "a trace")
        struct.pack_into("<I", header, 4, points)
        yield bytes(header) + data[axis:values] + data[start:axis] + data[values:stop]
        start = stop
