"""Agilent ASP: a count, the first and last position, three codes, and one intensity a line."""

from __future__ import annotations

import codecs

import numpy as np

from ..._inputs.quantities import Notation
from .._choice import ReadOptions
from .._source import Source, damaged
from .._spectra import Spectra, assemble
from .._tables.detection import spectra_in
from .._tables.encoding import as_utf8
from .._tables.grid import TextGrid

_PREAMBLE_LINES = 6


def recognises(source: Source) -> bool:
    """A bare column of counts can begin so too. There the codes and ends do not stand out."""
    lines = source.head.removeprefix(codecs.BOM_UTF8).decode("latin-1").strip().splitlines()[:40]
    cells = [line.strip() for line in lines]
    if not (cells and cells[0].isascii() and cells[0].isdigit()):
        return False
    if source.suffix == ".asp":
        return not np.isnan(_numbers(cells[:3])).any()
    numbers = _numbers(cells[:-1])
    if numbers.size < _PREAMBLE_LINES + 3 or not np.isfinite(numbers).all():
        return False
    ends, codes, values = numbers[1:3], numbers[3:_PREAMBLE_LINES], numbers[_PREAMBLE_LINES:]
    has_codes = not (codes % 1).any() and np.abs(codes).max() < ends.min() / 4
    values_differ = (values % 1).any() or np.abs(np.diff(values)).max() < np.ptp(ends) / 4
    return bool(numbers[0] > 1 and np.ptp(ends) and has_codes and values_differ)


def read(source: Source, options: ReadOptions) -> Spectra:
    data = source.contents()
    if options.skip_rows or options.header is False:  # the user has said what the preamble is
        return spectra_in(TextGrid(data, options), options)
    lines = as_utf8(data, options.encoding).decode().split()
    numbers = _numbers(lines)
    values = numbers[_PREAMBLE_LINES:]
    if values.size != numbers[0] or not values.size:
        if source.suffix != ".asp" and not (numbers % 1).any():  # counts that begin with a spike
            return spectra_in(TextGrid(data, options), options)
        raise damaged(f"as Agilent ASP it announces {lines[0]} values, and has {values.size}")
    for j in np.flatnonzero(np.isnan(numbers)).tolist():
        if Notation().plain(lines[j]) is None:
            raise damaged(f"line {j + 1} holds {lines[j][:40]!r}, which is not a number")
    if not np.isfinite(numbers[1:3]).all() or numbers[1] == numbers[2]:
        raise damaged("as Agilent ASP it has no first and last position")
    axis = np.linspace(numbers[1], numbers[2], values.size)
    return assemble(values[None], axis, [], "Agilent ASP", units={"axis": "1/cm"}, _axis_name="")


def _numbers(lines: list[str]) -> np.ndarray:
    notation = Notation("," if any("," in line for line in lines) else ".")
    return np.array([notation.plain(line) or "nan" for line in lines], float)
