"""How numbers are spelt in text."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

from .._base.options import OptionError, reading_option

MISSING = frozenset({"", "na", "n/a", "nan", "-nan", "null", "none", "#n/a", "<na>", "-", "?"})

_ANY_NUMBER = re.compile(
    r"[-+−]?(\d+[.,]?\d*|[.,]\d+|[1-9]\d{0,2}([.,' \xa0\u202f’]\d{3})+([.,]\d*)?)([eE][-+−]?\d+)?"
)
_GROUPED = {
    decimal: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{group}' \xa0\u202f’]\d{{3}})+(\{decimal}\d*)?")
    for decimal, group in (".,", ",.")
}
_PLAIN = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf(inity)?)", re.ASCII | re.IGNORECASE)


def is_number(cell: str) -> bool:
    """In any notation."""
    return cell.replace(".", "", 1).isdecimal() or _ANY_NUMBER.fullmatch(cell) is not None


def is_text(cell: str) -> bool:
    return not is_number(cell) and cell.casefold() not in MISSING


@dataclass(frozen=True)
class Notation:
    decimal: str = "."

    def plain(self, cell: str) -> str | None:
        """The cell as Python spells it, "nan" if it is missing, and None if it is no number."""
        if cell.casefold() in MISSING:
            return "nan"
        if not cell.isascii():
            cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
        if _GROUPED[self.decimal].fullmatch(cell):
            cell = re.sub(rf"[^-+\d{self.decimal}]", "", cell)
        elif self.decimal == "," and "." in cell:
            return None
        cell = cell.replace(self.decimal, ".")
        return cell if _PLAIN.fullmatch(cell) else None


def detect_notation(cells: Iterable[str], decimal: str | None, comma_is_usual: bool) -> Notation:
    """Each cell that only one notation can read is a vote. 1,234 alone settles nothing."""
    if decimal is not None:
        return Notation(decimal)
    numbers = [cell for cell in cells if is_number(cell)]
    marked = [cell for cell in numbers if "," in cell or "." in cell]
    as_point, as_comma = (sum(Notation(mark).plain(c) is not None for c in marked) for mark in ".,")
    if as_point != as_comma:
        return Notation("." if as_point > as_comma else ",")
    doubtful = next((cell for cell in marked if "," in cell), None)
    if marked and comma_is_usual and len(marked) < len(numbers):
        doubtful = doubtful or marked[0]
    if doubtful is not None:
        raise OptionError(
            f"cannot tell whether {doubtful!r} has a decimal mark or a thousands separator: "
            "settle it with ",
            reading_option("decimal", ".", ","),
        )
    return Notation()
