"""What the values of spectra measure, as far as words say so."""

from __future__ import annotations

import re

_QUANTITIES = {
    "absorbance": r"absorbance|optical density|^\W*abs\W*$",
    "Kubelka-Munk": r"kubelka",
    "transmittance": r"transmittance|% ?tr?\b|\bt ?[(\[]?%|^\W*transmission\W*$",
    "reflectance": r"(?<!total )reflectance|reflectivity|% ?r\b|\br ?[(\[]?%|^\W*reflection\W*$",
    "counts": r"^\W*(counts?|cts)\W*$",
}
_LOGARITHM = re.compile(r"log\s*(10)?\s*\(?\s*1\s*/\s*[rt]|[-−]\s*log\s*(10)?\s*\(?\s*[rt]", re.I)


def is_logarithm(words: str) -> bool:
    """Such as log(1/R), which is an absorbance whatever else is named."""
    return _LOGARITHM.search(words) is not None


def unit_in(words: str) -> str:
    """The one quantity that they name, with "(%)" if its line has that sign. Otherwise empty."""
    if is_logarithm(words):
        return "absorbance"
    found = {
        quantity: line
        for line in words.splitlines()
        for quantity, pattern in _QUANTITIES.items()
        if re.search(pattern, line, re.IGNORECASE)
    }
    if len(found) > 1:  # a file may have both, and counts are what the other was made from
        found.pop("counts", None)
    if len(found) != 1:
        return ""
    ((quantity, line),) = found.items()
    return quantity + " (%)" * (direction_of(quantity) == "down" and "%" in line)


def direction_of(unit: str) -> str | None:
    """Where the peaks of that unit point. Counts may be of light that is emitted or let through."""
    if unit.startswith(("transmittance", "reflectance")):
        return "down"
    return "up" if unit in ("absorbance", "Kubelka-Munk") else None


def are_different(first: str, second: str) -> bool:
    """Many files in percent do not say so, so that sign alone proves nothing."""
    return bool(first and second and first.split()[0] != second.split()[0])


def check_unit(unit: str, fitted: str, owner: str = "model") -> None:
    if are_different(unit, fitted):
        raise ValueError(
            f"these spectra are in {unit}, but the {owner} was fitted on {fitted}: convert them, "
            "or fit anew"
        )
