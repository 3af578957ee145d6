"""The tables of JCAMP-DX, in any mixture of AFFN, PAC, SQZ, DIF and DUP.

A letter stands for a number's sign and first digit. Its alphabet says whether the number is a
value (SQZ), a difference from the last value (DIF), or how often the last entry occurs (DUP).
"""

from __future__ import annotations

import math
import re
from array import array

import numpy as np

from .._source import damaged

_DIGITS = r"(?:\d+\.?\d*|\.\d+)"
PLAIN = rf"[+-]?{_DIGITS}(?:[eE][+-]?\d+)?"

_LETTERS = {
    letter: (kind, f"{sign}{digit}")
    for kind, sign, letters in (
        ("value", "", "@ABCDEFGHI"),
        ("value", "-", " abcdefghi"),
        ("difference", "", "%JKLMNOPQR"),
        ("difference", "-", " jklmnopqr"),
        ("count", "", " STUVWXYZs"),
    )
    for digit, letter in enumerate(letters)
    if letter != " "
}
_LETTER_BUT_E = re.compile(r"[@%A-DF-Za-df-s]")
_SEPARATORS = r"\s,;"


def ordinates(
    lines: list[str], first_line: int, count: float | None, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """The position that begins each line, and all the values of an (X++(Y..Y)) table.

    E is an exponent's mark and also the SQZ digit 5. The reading that passes the checks is right.
    """
    is_compressed = any(map(_LETTER_BUT_E.search, lines))
    exponents = r"(?:[eE][+-]\d+)?", "", r"(?:[eE][+-]?\d+)?"
    failures = []
    for exponent in exponents[: 2 if is_compressed else 3]:
        entry = re.compile(rf"[+-]?{_DIGITS}{exponent}|[@%A-Za-s]\d*\.?\d*|[^{_SEPARATORS}]")
        try:
            starts, values = _decoded(lines, first_line, entry, most)
            _check_count(values.size, count)
        except ValueError as error:
            failures.append(error)
        else:
            return starts, values
    raise failures[0]


def pairs(lines: list[str], first_line: int, count: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The positions and values of an (XY..XY) table."""
    numbers, entry = array("d"), re.compile(rf"{PLAIN}|[^{_SEPARATORS}()]")
    for number, line in enumerate(lines, first_line):
        numbers.extend(_plain(text, number) for text in entry.findall(line))
    if len(numbers) % 2:
        raise damaged("a position has no value")
    _check_count(len(numbers) // 2, count)
    return np.array(numbers[::2]), np.array(numbers[1::2])


def _decoded(
    lines: list[str], first_line: int, entry: re.Pattern[str], most: int
) -> tuple[np.ndarray, np.ndarray]:
    starts, values = array("d"), array("d")
    step: float | None = None  # of the last entry, if that was a difference
    for number, line in enumerate(lines, first_line):
        entries = entry.findall(line)
        if len(entries) < 2:
            if entries:
                _plain(entries[0], number)
            continue
        starts.append(_plain(entries[0], number))
        for place, text in enumerate(entries[1:]):
            kind, first_digit = _LETTERS.get(text[0], ("value", text[0]))
            value = _plain(first_digit + text[1:], number)
            if kind == "value":
                # After a line that ends in a difference, the next repeats its last value.
                if place == 0 and step is not None:
                    # The standard's own SPECFILE.DX closes with a 0 in the place of this check.
                    if entries[1:] != ["@"] or any(
                        map(str.strip, lines[number - first_line + 1 :])
                    ):
                        _check_repeat(value, values[-1], number)
                else:
                    values.append(value)
                step = None
            elif not values or (kind == "count" and (place == 0 or value % 1)):
                raise damaged(f"line {number} has {text[:20]!r} where a value belongs")
            elif kind == "difference":
                step = value
                values.append(values[-1] + step)
            elif len(values) + value - 1 > most:
                raise damaged(f"line {number} repeats a value {value:.0f} times")
            else:
                last = values[-1]
                values.extend(last + (step or 0) * k for k in range(1, int(value)))
    return np.array(starts), np.array(values)


def _plain(text: str, line: int) -> float:
    try:
        return math.nan if text == "?" else float(text)
    except ValueError:
        raise damaged(f"line {line} holds {text[:20]!r}, which is no part of a number") from None


def _check_repeat(value: float, last: float, line: int) -> None:
    if not math.isclose(value, last, rel_tol=1e-13, abs_tol=1e-6):
        raise damaged(f"line {line} fails its Y check: it has {value:.15g} for {last:.15g}")


def _check_count(found: int, announced: float | None) -> None:
    if found == 0 or announced not in (None, found):
        raise damaged(
            f"it has {found} points" + f", and ##NPOINTS is {announced or 0:.0f}" * bool(announced)
        )
