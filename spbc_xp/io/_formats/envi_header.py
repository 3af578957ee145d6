"""The keys and values of an ENVI header."""

from __future__ import annotations

import re

import numpy as np

from .._source import Source, damaged
from .._tables.encoding import as_utf8

_MAX_BYTES = 2**25
_ENTRY = re.compile(r"^([^=\n{}]+)=\s*?(\{[^}]*\}?|[^\n]*)", re.MULTILINE)


def is_header(head: bytes) -> bool:
    return re.match(rb"(?i)(\xef\xbb\xbf)?\s*ENVI[ \t]*[\r\n][^=]*=", head) is not None


class Header:
    def __init__(self, source: Source) -> None:
        text = as_utf8(source.contents(_MAX_BYTES), None).decode()
        text = re.sub(r"=\s+\{", "={", re.sub(r"(?m)^[ \t]*;.*", "", text))
        self._values: dict[str, str] = {
            " ".join(key.lower().replace("_", " ").split()): value.strip()
            for key, value in _ENTRY.findall(text)
        }

    def text(self, key: str) -> str:
        """Empty if it is absent."""
        value = self._values.get(key, "")
        if value.startswith("{") and not value.endswith("}"):
            raise damaged(f"its {key!r} has no closing brace")
        return value.strip("{}").strip()

    def items(self, key: str) -> list[str]:
        text = self.text(key).removesuffix(",")
        return [item.strip() for item in text.split(",")] if text else []

    def numbers(self, key: str, count: int | None = None) -> np.ndarray:
        """None at all if it is absent."""
        try:
            numbers = np.array(self.text(key).replace(",", " ").split(), float)
        except ValueError:
            raise damaged(f"its {key!r} is not a complete list of numbers") from None
        if numbers.size and count not in (None, numbers.size):
            raise damaged(f"its {key!r} has {numbers.size} values, and should have {count}")
        return numbers

    def whole(self, key: str, default: int | None = None) -> int:
        text = self.text(key) or str(default)
        if not (text.isascii() and text.isdigit()):
            raise damaged(f"its ENVI header gives no whole number for {key!r}")
        return int(text)
