"""One spelling for each unit, whatever the file calls it."""

from __future__ import annotations

import re
from collections.abc import Iterable

_OF_POSITIONS = {
    "1/cm": r"1 ?/ ?cm|cm\W{0,3}[1¹]|cm⁻¹|wavenumbers?",
    "nm": r"nm|nanomet(er|re)s?",
    "µm": r"[uµμ]m|microns?|micromet(er|re)s?",
    "mm": r"mm|millimet(er|re)s?",
    "eV": r"ev|electron ?volts?",
}
_OF_VALUES = {
    "absorbance": r"abs(orbance)?",
    "transmittance": r"transmi(ttance|ssion)|% ?tr?",
    "reflectance": r"reflectance|% ?r",
    "counts": r"counts?|cts",
}


def position_unit(text: str) -> str:
    """The unit of an axis or coordinate that is named in `text`, or an empty string."""
    return _named(_OF_POSITIONS, text)


def value_unit(text: str) -> str:
    unit = _named(_OF_VALUES, text)
    return f"{unit} (%)" if unit and "%" in text else unit


def agreed(units: Iterable[str]) -> str:
    first, *others = {*units} or {""}
    return "" if others else first


def known(**units: str | None) -> dict[str, str]:
    return {name: unit for name, unit in units.items() if unit}


def _named(spellings: dict[str, str], text: str) -> str:
    for unit, pattern in spellings.items():
        if re.search(rf"(?<![^\W\d_])({pattern})(?![^\W\d_])", text, re.IGNORECASE):
            return unit
    return ""
