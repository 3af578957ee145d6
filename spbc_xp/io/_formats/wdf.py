"""Renishaw WDF, with its maps, through renishaw-wdf."""

from __future__ import annotations

import dataclasses
import io
from typing import Any

import numpy as np

from ..._base.messages import require, warn
from .._choice import ReadOptions
from .._geometry import grid_in
from .._source import Source, damaged
from .._spectra import Spectra, spelt
from .._units import known
from .instrument import check_within, in_library, measured, unpacked

_BLOCK_HEADER_BYTES = 16
_COORDINATES = {"Spatial_X": "x", "Spatial_Y": "y", "Spatial_Z": "z"}
_UNITS = {
    "RamanShift": "1/cm",
    "Wavenumber": "1/cm",
    "Nanometre": "nm",
    "ElectronVolt": "eV",
    "Micron": "µm",
    "Millimetres": "mm",
    "Metres": "m",
    "Counts": "counts",
    "Electrons": "electrons",
}


def recognises(source: Source) -> bool:
    return source.head.startswith(b"WDF1")


def read(source: Source, options: ReadOptions) -> Spectra:
    library, data = require("wdf", "vendor"), source.contents()
    blocks = _blocks(data)
    for name in (b"DATA", b"XLST"):
        if name not in blocks:
            raise damaged(f"it has no {name.decode()} block")
    with in_library("WDF"):
        file = library.Wdf()
        file.open_fd(io.BytesIO(data))
        header = file.hdr
    count, points = header.ncollected, header.npoints
    if header.flags & (library.WdfFlags.XYXY | library.WdfFlags.Multitrack) and count > 1:
        raise ValueError("the spectra lie on different axes, one for each: export them one by one")
    start, size = blocks[b"DATA"]
    if not 0 < 4 * count * points <= size or count > header.nspectra or header.xlistcount > points:
        raise damaged(f"it announces {count} spectra of {points} points, in {size:,} bytes")
    if header.xlistcount < points and header.xlistcount * header.ylistcount == points:
        raise ValueError("it holds a picture of the detector, not spectra: export spectra instead")
    if count < header.nspectra:
        warn(f"{source.path.name} was stopped after {count} of its {header.nspectra} spectra")
    with in_library("WDF"):
        axis = file.xlist()
        origins = _origins(file, count) if b"ORGN" in blocks and count > 1 else {}
        units = {name: unit for name, (_, unit) in origins.items()}
        units |= {"axis": axis.units.name, "values": header.units.name}
    # The library would unpack the spectra one by one, as Python numbers.
    values = np.frombuffer(data, "<f4", count * points, start).reshape(count, points)
    columns = [(name, spelt(along)) for name, (along, _) in origins.items()]
    spectra = measured(
        values,
        np.array(axis),
        columns,
        "WDF",
        known(**{k: _UNITS.get(u) for k, u in units.items()}),
    )
    return dataclasses.replace(spectra, _geometry=grid_in(spectra.metadata))._in_raster_order()


def _blocks(data: bytes) -> dict[bytes, tuple[int, int]]:
    """Where the contents of the first block of each name start, and their size."""
    blocks: dict[bytes, tuple[int, int]] = {}
    start = 0
    while start < len(data):
        (size,) = unpacked("<Q", data, start + 8, "a block")
        # Some programs count a closing block of properties a few bytes too long.
        slack = 8 if data[start : start + 2] == b"WX" else 0
        check_within(data, start, size - slack, "a block")
        if size < _BLOCK_HEADER_BYTES:
            raise damaged(f"the block at byte {start:,} has no size")
        blocks.setdefault(
            data[start : start + 4], (start + _BLOCK_HEADER_BYTES, size - _BLOCK_HEADER_BYTES)
        )
        start += size
    return blocks


def _origins(file: Any, count: int) -> dict[str, tuple[np.ndarray, str]]:
    """Each spectrum's stage position, and what else was varied, with their units."""
    found = {}
    for kind, origin in file.origins.items():
        if kind.name == "Time" and origin.dataunit.name == "FileTime":
            times = origin[:count]
            found["time (s)"] = np.array([(t - times[0]).total_seconds() for t in times]), ""
        elif kind.name in (*_COORDINATES, "Temperature", "Pressure", "Time"):
            name = _COORDINATES.get(kind.name, kind.name.lower())
            found[name] = np.array(origin[:count]), origin.dataunit.name
    return found
