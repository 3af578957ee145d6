"""Bruker OPUS, through brukeropus."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._base.messages import OptionError, reading_option, require
from .._choice import ReadOptions, check_one_axis, listing, named, passed_over
from .._source import Source, damaged
from .._spectra import Spectra
from .._units import agreed, known
from .instrument import check_within, in_library, measured, unpacked

#: The kinds of result, the most processed first, and their units.
_RESULTS = {
    "a": "absorbance",
    "atr": "absorbance",
    "km": "Kubelka-Munk",
    "logr": "log(1/R)",
    "t": "transmittance",
    "r": "reflectance",
    "ra": "",
    "e": "",
    "pas": "",
    "aria": "",
    "arit": "",
    "sm": "",  # a single channel, which is all that some files hold
    "rf": "",
}
_AXIS_UNITS = {"WN": "1/cm", "MI": "µm"}


def recognises(source: Source) -> bool:
    return source.head.startswith(b"\n\n\xfe\xfe")


def read(source: Source, options: ReadOptions) -> Spectra:
    library, path = require("brukeropus", "vendor"), source.plain_path()
    _check_directory(source.contents())
    with in_library("OPUS"):
        file = library.read_opus(str(path))
        blocks = {key: getattr(file, key) for key in file.all_data_keys}
        lost = [*file.unmatched_data_blocks, *file.parse_error_blocks]
        lost_keys = [key for block in lost if (key := block.get_data_key()) is not None]
        name = str(_parameter(file, "snm"))
    keys = _chosen(list(blocks), lost_keys, options)
    first = blocks[keys[0]]
    check_one_axis([blocks[key].x for key in keys], keys, range(len(keys)))
    parts = [np.atleast_2d(blocks[key].y) for key in keys]
    signals = [key for key, part in zip(keys, parts, strict=True) for _ in part]
    return measured(
        np.concatenate(parts),
        first.x,
        [("label", [name] * len(signals))] + [("signal", signals)] * (len(keys) > 1),
        f"OPUS, block {listing(keys)}" + passed_over(key for key in blocks if key not in keys),
        known(
            axis=_AXIS_UNITS.get(_parameter(first, "dxu")),
            values=agreed(_RESULTS.get(_kind(key), "") for key in keys),
        ),
    )


def _parameter(owner: Any, key: str) -> Any:
    return getattr(owner.params, key) if key in owner.params.keys() else ""  # noqa: SIM118


def _kind(key: str) -> str:
    """A second block of a kind is a_2. It is the one from before the last manipulation."""
    return key.partition("_")[0]


def _chosen(keys: list[str], lost: list[str], options: ReadOptions) -> list[str]:
    if not keys:
        raise damaged("it has no block of data that can be read")
    if options.signal is not None:
        return [keys[j] for j in named(options.signal, keys)]
    for kind in _RESULTS:
        if found := [key for key in keys if _kind(key) == kind]:
            return [min(found)]
        if kind in map(_kind, lost):  # a raw signal must not take its place unnoticed
            raise damaged(f"its block {kind!r} cannot be read")
    raise OptionError(
        f"none of its blocks ({listing(keys)}) is a spectrum: to read one even so, name it with ",
        reading_option("signal"),
    )


def _check_directory(data: bytes) -> None:
    start, capacity = unpacked("<2i", data, 12, "its header")
    for i in range(capacity):
        _, words, place = unpacked("<3i", data, start + 12 * i, "its directory")
        if place <= 0:
            return
        check_within(data, place, 4 * words, "a block")
