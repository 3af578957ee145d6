"""Galactic SPC, through spc-io."""

from __future__ import annotations

import io
import math
import struct
from typing import Any

import numpy as np

from ..._base.messages import require
from .._choice import ReadOptions, check_one_axis, named, not_chosen, passed_over
from .._source import Source, damaged
from .._spectra import Spectra, spelt
from .._units import known
from .instrument import check_within, in_library, measured, unpacked

_CURRENT, _BIG_ENDIAN, _OLD = 0x4B, 0x4C, 0x4D
_SHORT_VALUES, _MULTIPLE, _RANDOM_ORDER, _OWN_AXES = 0x01, 0x04, 0x08, 0x40
_HEADER_BYTES, _SUBHEADER_BYTES, _LOG_POINTER = 512, 32, 248
_AXIS_UNITS = {1: "1/cm", 2: "µm", 3: "nm", 13: "1/cm", 14: "eV"}
_VALUE_UNITS = {
    2: "absorbance",
    3: "Kubelka-Munk",
    4: "counts",
    10: "log(1/R)",
    128: "transmittance",
    129: "reflectance",
}


def recognises(source: Source) -> bool:
    """Its mark is one byte, so the header must make sense too."""
    head = source.head
    if len(head) < 2 or head[1] not in (_CURRENT, _BIG_ENDIAN, _OLD):
        return False
    if b"\0" not in head[:32]:  # text whose second letter is K, L or M
        return False
    if head[1] != _CURRENT or len(head) < 32:
        return source.suffix == ".spc"
    points, first, last, count = struct.unpack_from("<IddI", head, 4)
    ends_fit = all(
        math.isfinite(end) and (end == 0 or 1e-12 < abs(end) < 1e12) for end in (first, last)
    )
    return source.suffix == ".spc" or (ends_fit and count < 2**24 and points < 2**31)


def read(source: Source, options: ReadOptions) -> Spectra:
    if source.head[1] != _CURRENT:
        kind = "from before 1996" if source.head[1] == _OLD else "with big-endian numbers"
        raise ValueError(
            f"it is an SPC file {kind}: save it again in the present SPC format, or as text"
        )
    library, data = require("spc_io.low_level.spc_raw", "vendor"), source.contents()
    stream = _without_extras(data)
    with in_library("SPC"):
        file = library.SpcRaw.from_bytes_io(stream)
        axes, rows = _traces(file)
        levels = {name: [getattr(sub, name) for sub in file.subs] for name in ("z", "w")}
    labels = [f"spectrum {i + 1}" for i in range(len(rows))]
    chosen = named(options.signal or ["all"], labels)
    if data[0] & _OWN_AXES:
        check_one_axis(axes, labels, chosen)
    columns = [
        (name, spelt(np.array(values)[chosen]))
        for name, values in levels.items()
        if data[0] & _MULTIPLE and None not in values
    ]
    return measured(
        np.array([rows[i] for i in chosen]),
        axes[chosen[0]],
        columns,
        "SPC" + passed_over(not_chosen(labels, chosen)),
        known(axis=_AXIS_UNITS.get(data[28]), values=_VALUE_UNITS.get(data[29])),
    )


class _Spectral(io.BytesIO):
    def read(self, size: int | None = -1) -> bytes:
        """The library asks for the rest only to log a complaint about it."""
        return b"" if size in (None, -1) else super().read(size)


def _without_extras(data: bytes) -> _Spectral:
    """Without the log and the flag of random order, on which the library fails for no need."""
    check_within(data, 0, _HEADER_BYTES, "its header")
    flags, (points, count) = data[0], unpacked("<I16xI", data, 4, "its header")
    count = count if flags & _MULTIPLE or count else 1
    value_bytes = 0 if flags & _OWN_AXES else 2 if flags & _SHORT_VALUES else 4
    least = _SUBHEADER_BYTES + points * value_bytes
    check_within(data, _HEADER_BYTES, count * least, "its data")
    if count == 0:
        raise damaged("it announces no spectra")
    if log := unpacked("<I", data, _LOG_POINTER, "its header")[0]:
        check_within(data, log, 0, "its data")
    header = bytearray(data[:_HEADER_BYTES])
    header[0] = flags & ~_RANDOM_ORDER | (flags & _RANDOM_ORDER) << 1  # ordered, but uneven
    struct.pack_into("<I", header, 24, count)
    struct.pack_into("<I", header, _LOG_POINTER, 0)
    if flags & _OWN_AXES:  # it points to a directory
        struct.pack_into("<I", header, 4, 0)
    return _Spectral(bytes(header) + data[_HEADER_BYTES:])


def _traces(file: Any) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The positions and the values of each."""
    header, shared = file.main_header, file.xarray
    if shared is None:
        shared = np.linspace(header.ffirst, header.flast, header.fnpts)
    if not header.ftflgs.TMULTI:  # the format then ignores the trace's own exponent
        file.subs[0].header.subexp = header.fexp
    axes = [shared if sub.xarray is None else sub.xarray for sub in file.subs]
    return axes, [sub.yarray for sub in file.subs]
