"""Taking the spectra out of a table that has a row for each."""

from __future__ import annotations

import numpy as np

from ..._base.messages import OptionError, reading_option
from ..._inputs.footers import footer_length
from ..._inputs.quantities import is_text
from .._choice import listing, refuse_signal
from .._spectra import Spectra, assemble
from .._units import known, position_unit
from .axis import Run, stray_ends
from .layout import TableLayout


def from_rows(layout: TableLayout) -> Spectra:
    table, run, span = layout.table, layout.across, layout.options.channels
    refuse_signal(layout.options, "a table with a spectrum in each row")
    if span and span[1] > table.width:
        raise OptionError(
            reading_option("channels"), f" ends at {span[1]}, but there are {table.width} columns"
        )
    channels = list(range(span[0] - 1, span[1])) if span else run.places if run else table.numeric
    run = run if run and run.places == channels else None
    strays = [] if span else _doubtful_channels(layout, run, channels)
    if strays:
        raise OptionError(
            f"column {strays[0] + 1} may be a channel, or an ID or analyte: say which columns "
            "hold the spectra with ",
            reading_option("channels", "FIRST:LAST"),
        )
    if run and not layout.is_axis(run):
        raise OptionError(
            "its channels are not in order of position: sort its columns, or if they are samples, "
            "use ",
            reading_option("layout", "columns"),
        )
    others = sorted(set(range(table.width)) - set(channels))
    values, parsed = table.parse(others, layout.notation)
    texts = [column.tolist() for column in parsed]
    if run:  # the header comes again where files were joined
        again = np.flatnonzero(values[:, -1] == run.values[-1])
        again = again[(values[again] == run.values).all(axis=1)]
        if again.size:
            values = np.delete(values, again, axis=0)
            texts = [np.delete(np.array(cells, object), again).tolist() for cells in texts]
    count = len(values) - footer_length(texts, values)
    footer = (
        next(filter(is_text, row), "")
        for row in zip(*(cells[count:] for cells in texts), strict=True)
    )
    remark = f", summary row(s) left out: {listing(footer)}" * (count < len(values))
    values, texts = values[:count], [cells[:count] for cells in texts]
    pairs = zip(layout.names(others), texts, strict=True)
    columns = [(name, cells) for name, cells in pairs if name or any(cells)]
    return assemble(
        values,
        run.values if run else None,
        columns,
        layout.describe("in rows") + remark,
        layout.notation,
        units=known(axis=position_unit(f"{run.prefix} {run.suffix}") if run else None),
        _labels=dict(zip(run.values.tolist(), layout.names(channels), strict=True)) if run else {},
        _places=others if len(columns) == len(others) else None,
    )


def _doubtful_channels(layout: TableLayout, run: Run | None, channels: list[int]) -> list[int]:
    if run and not run.is_index:
        inner = [j for j in layout.table.numeric if channels[0] < j < channels[-1]]
        unnamed = [j for j in inner if not layout.axis_header[j]]
        return (
            stray_ends(run.in_order)
            + unnamed
            + _continuing(layout, channels)
            + _continuing(layout, channels[::-1])
        )
    # With no wavelengths to go by, look for a jump in the values near either end.
    down = layout.down
    strays = [0] if down and down.counts_up and channels[0] == 0 else []
    if len(channels) > 5:
        jumps = np.median(np.abs(np.diff(np.nan_to_num(layout.sample_values(channels)))), axis=0)
        edge = min(16, jumps.size // 3)
        limit = 5 * jumps[edge:-edge].max()
        ends = [*range(edge), *range(-1, -edge - 1, -1)]
        strays += [channels[i] for i in ends if jumps[i] > limit > 0]
    return strays


def _continuing(layout: TableLayout, channels: list[int]) -> list[int]:
    """The column before these channels, if it has no proper name and carries on the spectra."""
    before = channels[0] + (-1 if channels[0] < channels[1] else 1)
    if before not in layout.table.numeric or before == 0:
        return []
    name = layout.axis_header[before]
    values = layout.sample_values([before, *channels[:6]])
    jumps = np.median(np.abs(np.diff(np.nan_to_num(values))), axis=0)
    is_named = is_text(name) and name[0].isalpha() and not any(map(str.isdigit, name))
    return [before] if not is_named and jumps[0] < 3 * jumps[1:].max() else []
