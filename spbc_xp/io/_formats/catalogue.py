"""The table of formats."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from .._choice import ReadOptions, refuse_signal
from .._cube import Cube
from .._source import Source
from .._spectra import Spectra
from . import arrays, asd, envi, jcamp, matlab, text, vendor, workbook


class Format(NamedTuple):
    name: str
    recognises: Callable[[Source], bool]
    read: Callable[[Source, ReadOptions], Spectra | Cube]
    streams: bool = False
    has_signals: bool = False  # for `signal` to choose from


#: The first that recognises a file reads it, so the surest marks come first.
FORMATS = (
    Format("Zarr", lambda file: file.path.is_dir(), arrays.read_zarr, streams=True),
    Format("xlsx, xls, ods", workbook.recognises, workbook.read, has_signals=True),
    Format("npy, npz", arrays.is_numpy, arrays.read_numpy),
    Format("MATLAB", matlab.recognises, matlab.read),
    Format("JCAMP-DX", jcamp.recognises, jcamp.read, has_signals=True),
    Format("ENVI", envi.recognises, envi.read, streams=True),
    Format(vendor.NAMES, vendor.recognises, vendor.read, has_signals=True),
    Format("ASD", asd.recognises, asd.read, has_signals=True),
    Format("delimited text", lambda file: file.head_text is not None, text.read, has_signals=True),
)


def format_of(source: Source, options: ReadOptions) -> Format:
    for candidate in FORMATS:
        if candidate.recognises(source):
            if not candidate.has_signals:
                refuse_signal(options, f"a file of its format ({candidate.name})")
            return candidate
    if options.encoding:  # the user says that it is text
        return FORMATS[-1]
    source.check_size()
    names = ", ".join(candidate.name for candidate in reversed(FORMATS))
    raise ValueError(f"it is a binary file of an unknown format, not text: export one of {names}")
