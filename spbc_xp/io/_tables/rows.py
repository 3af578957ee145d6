"""Taking the spectra out of a table that has a row for each."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from ..._base.messages import listing
from ..._inputs.footers import footer_length
from ..._inputs.quantities import is_text
from .._choice import passed_over, refusal, refuse_signal
from .._spectra import Spectra, assemble
from .._units import known, position_unit
from .axis import is_index, is_ordered
from .block import is_word
from .likeness import correlations, some_of, strangers
from .table import Table


def from_rows(table: Table) -> Spectra:
    if not (blocks := table.instrument.blocks):
        refuse_signal(table.options, "a table with a spectrum in each row")
    channels, labels = channels_of(table), table.labels
    run = table.across if table.across and table.across.places == channels else None
    others = sorted(set(range(table.width)) - set(channels))
    unused = [block for block in blocks if any(labels[j].startswith(block) for j in others)]
    others = [j for j in others if not labels[j].startswith(blocks)]
    values, texts = table.numbers_in(channels).T, [t.tolist() for t in table.texts(others)]
    count, how = len(values) - footer_length(texts, values), table.describe("in rows")
    footer = [next(filter(is_text, (t[i] for t in texts)), "") for i in range(count, len(values))]
    how += f", summary row(s) left out: {listing(footer)}" * bool(footer) + passed_over(unused)
    names = [next(filter(None, (h[j] for h in [labels, *table.headers])), "") for j in others]
    columns = [(name, t[:count]) for name, t in zip(names, texts, strict=True) if name or any(t)]
    places = others if len(columns) + len(channels) == table.width else None
    found = values[:count], run.values if run else None
    spectra = assemble(*found, columns, how, table.notation, _places=places)
    if run is None:
        return spectra
    # LabSpec starts each row of a map with the stage's position, under empty cells.
    if not any(names) and len(columns) == channels[0] in (2, 3):
        dims = re.findall(r"Type\[\d\]=([XYZ])\b", "\n".join(r.cells[0] for r in table.above))
        stage = [(d.lower(), t) for d, (_, t) in zip([*dims, *"xyz"], columns, strict=False)]
        placed = assemble(*found, stage, how, table.notation, _places=places)._as_map()
        spectra = placed if placed._geometry else spectra
    spelt = dict(zip(run.values.tolist(), (labels[j] for j in channels), strict=True))
    units = known(axis=position_unit(run.words))
    return replace(spectra, units=units, _labels=spelt, _axis_words=run.words if units else "")


def channels_of(table: Table) -> list[int]:
    """Those under the axis, or else the numbers without a name. Doubt at either end is refused."""
    run, span, numeric = table.across, table.options.channels, table.numeric
    if span and span[1] > table.width:
        raise refusal(f"it has {table.width} columns, and not {span[1]}", "channels")
    if span:
        return list(range(span[0] - 1, span[1]))
    unnamed = [j for j in numeric if not table.labels[j]]
    channels = run.places if run else unnamed if 2 * len(unnamed) > len(numeric) else []
    channels = channels or numeric * (table.options.layout == "rows")
    options = ["channels FIRST:LAST", *["layout columns"] * (not run or is_index(run.values))]
    if not channels:
        raise refusal("no wavelengths were found in its header or first column", *options)
    if strays := _strays(table, channels):
        raise refusal(f"column {strays[0] + 1} may be a channel, or an ID or analyte", *options)
    return channels


def _strays(table: Table, channels: list[int]) -> list[int]:
    run, values = table.across, some_of(table.lines.T)
    if run is None or (is_index(run.values) and not table.instrument.name):
        first, second = values.T[channels[0]], values.T[channels[:2][-1:]]
        is_own = abs(correlations(first, second)) < 0.6 or len(first) > 20  # or it is a series
        is_sorted = len(first) > 4 and is_own and is_ordered(first) and not is_ordered(second[0])
        return [channels[i] for i in [0] * bool(is_sorted) + strangers(values[:, channels])]
    # A label far off the axis, such as an analyte called 2019.
    order = np.arange(len(channels)) if is_ordered(run.values) else run.values.argsort()
    steps = np.diff(run.values[order])
    reach = min(3, steps.size // 3) * (steps.size > 5)
    usual = {i: np.median(steps[:9] if i >= 0 else steps[-9:]) for i in range(-reach, reach)}
    strays = [channels[order[i]] for i, s in usual.items() if s and not 0 <= steps[i] / s < 20]
    # A column without a proper name, among the channels or carrying on from them.
    beside = {channels[0] - 1: channels[:6], channels[-1] + 1: channels[:-7:-1]}
    for j in set(table.numeric) - set(channels):
        name = table.labels[j]
        if channels[0] < j < channels[-1] and not name:
            strays.append(j)
        elif j in beside and (j or name) and (not is_word(name) or re.search(r"\d", name)):
            jumps = np.median(np.abs(np.diff(values[:, [j, *beside[j]]])), axis=0)
            strays += [j] * bool(jumps[0] < 3 * max(jumps[1:]))
    return strays
