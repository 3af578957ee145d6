"""Agilent ASP: a count, the first and last position, three codes, and one intensity a line."""

from __future__ import annotations

import re

import numpy as np

from ..._base.numerals import Notation
from .._choice import Options
from .._source import Source, damaged
from .._spectra import Spectra, assemble
from .._tables.encoding import as_utf8
from .._tables.extract import spectra_in
from .._tables.grid import TextGrid

_PREAMBLE_LINES = 6
_START = re.compile(rb"\s*\d{1,8}\s*\n(?:\s*-?[\d.,]+\s*\n){2}(?:\s*-?\d{1,6}\s*\n){3}")


def recognises(source: Source) -> bool:
    """A bare column of counts can begin so too. It lacks the fractions or the jump that follow."""
    head = (
        as_utf8(source.head, None) if source.head.isascii() else source.head.lstrip(b"\xef\xbb\xbf")
    )
    if not _START.match(head):
        return False
    lines = head.decode("latin-1").split()[:40]
    numbers = _numbers(lines[:-1])
    if numbers.size < _PREAMBLE_LINES + 3 or np.isnan(numbers).any():
        return False
    (first, last), codes, values = numbers[1:3], numbers[3:6], numbers[6:]
    has_codes = np.abs(codes).max() < min(first, last) / 4
    is_counted = numbers[0] > 1 and first != last
    return bool(
        is_counted and (source.suffix == ".asp" or (has_codes and _stand_out(first, last, values)))
    )


def read(source: Source, options: Options) -> Spectra:
    data = source.contents()
    if options.skip_rows or options.header is False:  # the user has said what the preamble is
        return spectra_in(TextGrid(data, options), options)
    lines = as_utf8(data, options.encoding).decode().split()
    numbers = _numbers(lines)
    values = numbers[_PREAMBLE_LINES:]
    if values.size != numbers[0]:
        raise damaged(f"as Agilent ASP it announces {lines[0]} values, and has {values.size}")
    for j in np.flatnonzero(np.isnan(numbers)).tolist():
        if Notation().plain(lines[j]) is None:
            raise damaged(f"line {j + 1} holds {lines[j][:40]!r}, which is not a number")
    axis = np.linspace(numbers[1], numbers[2], values.size)
    return assemble(values[None], axis, [], "Agilent ASP", units={"axis": "1/cm"}, _axis_name="")


def _numbers(lines: list[str]) -> np.ndarray:
    notation = Notation("," if any("," in line for line in lines) else ".")
    return np.array([notation.plain(line) or "nan" for line in lines], float)


def _stand_out(first: float, last: float, values: np.ndarray) -> bool:
    return bool((values % 1).any() or np.abs(np.diff(values)).max() < abs(first - last) / 4)
