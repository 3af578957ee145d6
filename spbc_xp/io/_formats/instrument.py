"""What the readers of instruments' binary files share."""

from __future__ import annotations

import contextlib
import struct
from collections.abc import Iterator

import numpy as np

from .._source import damaged


def check_within(data: bytes, start: int, size: int, part: str) -> None:
    if not 0 <= start <= start + size <= len(data):
        raise damaged(f"{part} would end at byte {start + size:,} of {len(data):,}")


def unpacked(layout: str, data: bytes, start: int, part: str) -> tuple[int, ...]:
    check_within(data, start, struct.calcsize(layout), part)
    return struct.unpack_from(layout, data, start)


@contextlib.contextmanager
def in_library(kind: str) -> Iterator[None]:
    """Its errors speak of its own workings."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Exception as error:
        cause = " ".join(str(error).partition("(hint")[0].split())[:100] or type(error).__name__
        if isinstance(error, NotImplementedError):
            raise ValueError(f"its kind cannot be read ({cause}): export it as text") from error
        raise damaged(f"it is not whole as {kind}: {cause}") from error
