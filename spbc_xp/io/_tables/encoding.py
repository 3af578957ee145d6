"""Telling text from other bytes, and bringing it to UTF-8."""

from __future__ import annotations

import codecs
import mmap
import re

import numpy as np

from ..._base.messages import OptionError, reading_option

_CONTROL = re.compile("[\x01-\x08\x0e-\x19\x1c-\x1f]")


def is_text(head: bytes) -> bool:
    """Text has next to no control characters. NULs prove nothing: instruments pad with them."""
    text = head.decode(_wide_encoding(head) or "latin-1", "replace")
    letters = len(text) - text.count("\0")
    odd = len(_CONTROL.findall(text)) + text.count("\ufffd")
    return not head or (
        letters > 0
        and odd <= letters / 100 + 1
        and ("\n" in text or "\r" in text or "\0" not in text)
    )


def as_utf8(data: bytes, encoding: str | None) -> bytes:
    """With a line feed at the end of every line."""
    encoding = encoding or _wide_encoding(data)
    if encoding or not data.isascii():
        for candidate in [encoding] if encoding else ["utf-8", "cp1252", "latin-1"]:
            try:
                text = data.decode(candidate)
            except (UnicodeError, LookupError) as error:
                if encoding:
                    raise OptionError(
                        f"it is not {encoding} text: settle it with ", reading_option("encoding")
                    ) from error
            else:
                unchanged = candidate == "utf-8" and text[:1] != "\ufeff"
                data = data if unchanged else text.lstrip("\ufeff").encode()
                break
    if data[-1:] in (b"\x1a", b"\0"):
        data = data.rstrip(b"\x1a\0")
    if b"\r" in data and re.search(rb"\r[^\n]", data):
        return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data


def is_plain(data: mmap.mmap) -> bool:
    """Whether it is ASCII that `as_utf8` would leave as it is."""
    if _wide_encoding(data[:400]) or data[-1:] in (b"\x1a", b"\0"):
        return False
    codes = np.frombuffer(data, np.uint8)
    if codes.max() > 127:
        return False
    starts = range(0, codes.size, 2**18) if data.find(b"\r", 0) >= 0 else ()
    pieces = (codes[start : start + 2**18 + 1] for start in starts)
    return not any(((p[:-1] == ord("\r")) & (p[1:] != ord("\n"))).any() for p in pieces)


def _wide_encoding(data: bytes) -> str | None:
    """By its mark, or by a NUL beside most of the characters, always on the same side."""
    if data[:4] in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
        return "utf-32"
    if data[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return "utf-16"
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if abs(even - odd) > len(data[:400]) // 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
