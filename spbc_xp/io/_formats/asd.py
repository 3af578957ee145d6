"""ASD FieldSpec and LabSpec: a header, a spectrum and, from version 2, its white reference."""

from __future__ import annotations

import re

import numpy as np

from .._choice import ReadOptions, named, not_chosen, passed_over
from .._source import Source, damaged
from .._spectra import Spectra, assemble
from .._units import known, value_unit
from .instrument import check_within, unpacked

_HEADER_BYTES = 484
_TYPES = {0: "<f4", 1: "<i4", 2: "<f8"}
_RATIOS = {1: "reflectance", 6: "transmittance", 8: "reflectance"}


def recognises(source: Source) -> bool:
    return re.match(rb"ASD|as[2-9d]", source.head) is not None and b"\0" in source.head[:206]


def read(source: Source, options: ReadOptions) -> Spectra:
    data = source.contents()
    mode, first, step, code, count = unpacked("<B4xffB4xH", data, 186, "its header")
    if code not in _TYPES or not (count and 0 < first < np.inf and 0 < step < np.inf):
        raise damaged("its header describes no spectrum")
    size = count * np.dtype(_TYPES[code]).itemsize

    def spectrum(start: int) -> np.ndarray:
        check_within(data, start, size, "a spectrum")
        with np.errstate(invalid="ignore"):  # a NaN may be of the signalling kind
            return np.frombuffer(data, _TYPES[code], count, start).astype(float)

    stored = spectrum(_HEADER_BYTES)
    signals = {_RATIOS.get(mode, "counts"): stored}
    if data[2:3].isdigit():  # it holds counts, whatever it was to show
        has_reference, remark = unpacked("<H16xH", data, _HEADER_BYTES + size, "its reference")
        signals, reference = {"counts": stored}, spectrum(_HEADER_BYTES + size + 20 + remark)
        if has_reference:
            with np.errstate(all="ignore"):
                ratio = np.where(reference == 0, np.nan, stored / reference)
            both = {_RATIOS.get(mode, "reflectance"): ratio}
            signals = (both | signals if mode in _RATIOS else signals | both) | {"white": reference}
    names = list(signals)
    chosen = named(options.signal or names[:1], names)
    return assemble(
        np.array([signals[names[i]] for i in chosen]),
        first + step * np.arange(count),
        [("label", [names[i] for i in chosen])] * (len(chosen) > 1),
        "ASD" + passed_over(not_chosen(names, chosen)),
        units=known(axis="nm", values=value_unit(names[chosen[0]]) * (len(chosen) == 1)),
        _axis_name="",
    )
