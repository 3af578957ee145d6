"""Agilent ASP: a count, the first and last position, three codes, and one intensity a line."""

from __future__ import annotations

import numpy as np

from .._choice import refusal
from .._source import damaged
from .._spectra import Spectra, assemble


def without_preamble(spectra: Spectra, suffix: str) -> Spectra:
    """`spectra` is a lone column. Bare counts can begin so too, but lie among the other values."""
    column = spectra.values[0]
    count, ends, codes, values = column[0], column[1:3], column[3:6], np.nan_to_num(column[6:])
    if values.size < 3 or count % 1 or not np.isfinite(column[:6]).all():
        return spectra
    has_codes = not (codes % 1).any() and np.abs(codes).max() < ends.min() / 4 and np.ptp(ends) > 0
    is_whole = values.size == count and np.abs(np.diff(values)).max() < np.ptp(ends) / 4
    if suffix == ".asp" or (has_codes and (is_whole or (values % 1).any())):
        if values.size != count or not np.ptp(ends):
            raise damaged(f"as Agilent ASP it announces {count:.0f} values, and has {values.size}")
        axis, units = np.linspace(ends[0], ends[1], values.size), {"axis": "1/cm"}
        return assemble(column[None, 6:], axis, [], "Agilent ASP", units=units, _axis_name="")
    extra, rest = int(column.size - count), values[6:]
    may_count = 0 < extra <= 12 < rest.size
    if may_count and ((rest % 1 > 0).mean() > 0.5 or abs(count - rest[0]) > 3 * np.ptp(rest)):
        problem = f"its first number counts the values after line {extra}"
        raise refusal(problem, f"skip_rows {extra}", "header no")
    return spectra
