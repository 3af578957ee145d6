"""Thermo OMNIC SPA, and its groups (SPG), through spectrochempy-omnic."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Iterator

import numpy as np

from ..._base.messages import require
from .._choice import ReadOptions
from .._source import Source, damaged
from .._spectra import Spectra
from .._units import known, position_unit
from .instrument import check_within, in_library, measured, unpacked

_COUNT, _DIRECTORY, _ENTRY_BYTES = 294, 304, 16
_HEADER_KEY, _VALUES_KEY = 2, 3


def recognises(source: Source) -> bool:
    return source.head.startswith(b"Spectral Data File")


def read(source: Source, options: ReadOptions) -> Spectra:
    library, data = require("spectrochempy_omnic", "vendor"), source.contents()
    entries = list(_directory(data))
    headers = [start for key, start, _ in entries if key == _HEADER_KEY]
    sizes = [size for key, _, size in entries if key == _VALUES_KEY]
    extents = [unpacked("<I8x2I", data, start + 4, "a header") for start in headers]
    if not headers or sizes != [4 * points for points, *_ in extents]:
        raise damaged("its headers do not describe its data")
    if len(set(extents)) > 1:
        raise ValueError("the spectra lie on different axes: save each as an SPA file")
    with in_library("OMNIC"), _quietly():
        # It seeks the end of a text for ever, unless it finds a NUL.
        file = library.OMNICReader(data + bytes(512), suffix="spg" if len(headers) > 1 else "spa")
        titles = [str(title).partition("\n")[0].strip() for title in file.y_labels[1]]
    unit = "" if file.title == "intensity" else file.title + " (%)" * (file.units == "percent")
    units = known(axis=position_unit(file.x_units or ""), values=unit)
    return measured(np.asarray(file.data), np.asarray(file.x), [("label", titles)], "OMNIC", units)


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """The library prints a remark for each code of a unit that it does not know."""
    logger, only_others = logging.getLogger("spectrochempy-omnic"), logging.Filter(__name__)
    logger.addFilter(only_others)
    try:
        yield
    finally:
        logger.removeFilter(only_others)


def _directory(data: bytes) -> Iterator[tuple[int, int, int]]:
    """The key, start and size of each part."""
    (count,) = unpacked("<H", data, _COUNT, "its header")
    for i in range(count):
        key, start, size = unpacked("<BxII", data, _DIRECTORY + _ENTRY_BYTES * i, "its directory")
        if key > 1:
            check_within(data, start, size, "a part of it")
            yield key, start, size
