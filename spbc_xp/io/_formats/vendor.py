"""The vendors' own formats, through openreadout."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._base.messages import OptionError, reading_option, require, warn
from .._choice import ReadOptions, check_one_axis, listing, named, not_chosen, passed_over
from .._geometry import grid_in
from .._source import Source, check_fits, damaged
from .._spectra import Spectra, assemble, spelt
from .._units import agreed, known, position_unit, value_unit
from . import spc
from .instrument import in_library

if TYPE_CHECKING:
    import openreadout

#: How each starts.
_MARKS = {
    "OPUS": rb"\n\n\xfe\xfe",
    "WDF": rb"WDF1",
    "OMNIC": rb"Spectral (Data|Exte) File",
    "PerkinElmer": rb"PEPE",
    "Jasco": rb"L~S ",
    "Bruker RAW": rb"RAW[14]\.0\d",
    "XRDML": rb"(\xef\xbb\xbf)?\s*(<[?!][^>]*>\s*)*<xrdMeasurements",
}
#: What each holds, if it is one of Microsoft's compound files.
_STREAMS = {"Jasco": "Y-Data", "Shimadzu": "DataStorage1"}
NAMES = ", ".join({"SPC": "", **_MARKS, **_STREAMS})
#: OPUS's codes for its kinds of block, the most processed first, and our names for them.
_OPUS_RESULTS = {4: "a", 16: "atr", 6: "km", 15: "logr", 5: "t", 12: "r", 10: "ra", 11: "e"}
_OPUS_RESULTS |= {17: "pas", 19: "aria", 18: "arit"}
_OPUS_WORKING = {1: "", 2: "ig", 3: "ph", 7: "tr", 8: "gcig", 9: "gcsc", 14: "pw"}
_UNITS = {"atr": "absorbance", "kubelka_munk": "Kubelka-Munk"}
_UNITS |= dict.fromkeys(["log_1_r", "log_reflectance", "log_inverse_reflectance"], "log(1/R)")
_COLUMNS = {f"{dim}_um": dim for dim in "xyz"} | {"time_s": "time (s)"}
_COLUMNS |= {name: name for name in ("x", "y", "z", "w", "temperature", "pressure", "time")}
#: The library only warns of these, and reads on.
_DAMAGE = ("short_data", "x_list_size")


class _Trace(NamedTuple):
    name: str
    quantity: str  # the same for traces that make one batch
    axis: np.ndarray
    values: np.ndarray  # (spectra, channels)
    columns: dict[str, list[str]]
    units: dict[str, str]


def _kind(source: Source) -> str | None:
    found = [kind for kind, mark in _MARKS.items() if re.match(mark, source.head)]
    found += [kind for kind, name in _STREAMS.items() if source.has_stream(name)]
    return next(iter(found), "SPC" if spc.recognises(source) else None)


def recognises(source: Source) -> bool:
    return _kind(source) is not None


def read(source: Source, options: ReadOptions) -> Spectra:
    library, kind, data = require("openreadout", "vendor"), str(_kind(source)), source.contents()
    traces: list[_Trace] = []
    # WiRE may count its closing block of properties a few bytes too long.
    for part in spc.on_shared_axes(data) if kind == "SPC" else [data + bytes(8 * (kind == "WDF"))]:
        with in_library(kind):
            file = library.File(part, name=f"file.{kind.lower()}")
            findings = file.check()["findings"]
        for finding in findings:
            if finding["severity"] == "error" or finding["code"] in _DAMAGE:
                raise damaged(finding["message"])
            if finding["code"] == "incomplete":
                warn(f"{source.path.name}: {finding['message']}")
        check_fits(24 * sum(trace["sweep_count"] * trace["sample_count"] for trace in file.traces))
        with in_library(kind):
            traces += _traces(file, kind)
    if not traces:
        raise damaged("it has no spectrum that can be read")
    if kind == "SPC" and (options.signal or len(traces) > 1):
        traces = [alone for trace in traces for alone in _one_by_one(trace)]
        traces = [trace._replace(name=f"spectrum {i + 1}") for i, trace in enumerate(traces)]
    names = [trace.name for trace in traces]
    if options.signal:
        chosen = named(options.signal, names)
    elif kind == "OPUS":
        chosen = [_opus_result(names, "without a data-status" in str(file.info.get("notes")))]
    else:
        chosen = [i for i, trace in enumerate(traces) if trace.quantity == traces[0].quantity]
    check_one_axis([trace.axis for trace in traces], names, chosen)
    how = kind + f", block {listing(names[i] for i in chosen)}" * (kind == "OPUS")
    how += passed_over(not_chosen(names, chosen))
    return _batch([traces[i] for i in chosen], how, are_named=kind != "SPC")


def _traces(file: openreadout.File, kind: str) -> Iterator[_Trace]:
    names: list[str] = []
    for trace in file.traces:
        index, extra, count = trace["index"], trace["extra"], trace["sweep_count"]
        place = int(extra["axis"].get("channel") == 0)  # an uneven axis comes first
        channel, values = trace["channels"][place], np.empty((count, trace["sample_count"]))
        for sweep in range(count):
            values[sweep] = file.read_trace(index, sweep)[place]
        title = "" if kind == "WDF" else extra.get("sample_name") or extra.get("title") or ""
        titles = extra.get("spectrum_titles") or [title] * count
        columns = {"label": [text.partition("\n")[0].strip() for text in titles]}
        units = known(
            axis=position_unit(unit := extra["axis"].get("unit") or "") or unit,
            values=_UNITS.get(channel["name"])
            or value_unit(f"{channel['name']} {channel.get('unit')}"),
        )
        for table in file.tables:
            if table["extra"].get("trace") == index and (count > 1 or kind == "SPC"):
                for column, at in zip(
                    table["columns"], file.read_table(table["index"]).T, strict=True
                ):
                    if name := _COLUMNS.get(column["name"]):
                        columns[name] = spelt(at)
                        units |= known(**{name: position_unit(column.get("unit", ""))})
        names.append(_opus_name(extra["block_type"]) if kind == "OPUS" else trace["name"])
        # OPUS keeps a second block of a kind from before the last manipulation.
        name = names[-1] + f"_{(seen := names.count(names[-1]))}" * (seen > 1)
        quantity = f"{channel['name']} {extra.get('spectrum_role')}"
        yield _Trace(
            name, quantity, np.array(file.trace_axis(index), float), values, columns, units
        )


def _one_by_one(trace: _Trace) -> Iterator[_Trace]:
    for i in range(len(trace.values)):
        columns = {name: cells[i : i + 1] for name, cells in trace.columns.items()}
        yield trace._replace(values=trace.values[i : i + 1], columns=columns)


def _opus_name(block_type: list[int]) -> str:
    _, role, _, code, *_ = block_type
    stem = (_OPUS_RESULTS | _OPUS_WORKING).get(code % 32, f"kind{code}")
    return stem + {1: "sm", 2: "rf"}.get(role, "") + f"_{code // 32 + 1}ch" * (code >= 32)


def _opus_result(names: list[str], lacks_a_block: bool) -> int:
    """A single channel is all that some files hold, but must not stand in for a lost result."""
    for wanted in [*_OPUS_RESULTS.values(), *["sm", "rf"] * (not lacks_a_block)]:
        if found := [i for i, name in enumerate(names) if name.partition("_")[0] == wanted]:
            return found[0]
    raise OptionError(
        f"none of its whole blocks ({listing(names)}) is a result: to read one, name it with ",
        reading_option("signal"),
    )


def _batch(traces: list[_Trace], how: str, are_named: bool) -> Spectra:
    axis, values = traces[0].axis, np.concatenate([trace.values for trace in traces])
    if not (values.size and np.isfinite(axis).all()) or (axis.size > 1 and not np.ptp(axis)):
        raise damaged("its positions make no axis")
    columns = {
        name: [cell for t in traces for cell in t.columns.get(name, [""] * len(t.values))]
        for name in traces[0].columns
    }
    if are_named and len(traces) > 1:
        columns["signal"] = [trace.name for trace in traces for _ in trace.values]
    kept = [(name, cells) for name, cells in columns.items() if any(cells)]
    units = known(**{key: agreed(t.units.get(key, "") for t in traces) for key in traces[0].units})
    is_alone = len(values) == 1 and all(name == "label" for name, _ in kept)
    spectra = assemble(values, axis, kept, how, units=units, _axis_name="" if is_alone else None)
    geometry, wording = grid_in(spectra.metadata), units.get("values", "")
    return replace(spectra, _geometry=geometry, _wording=wording)._in_raster_order()
