"""Where a value lies in the caller's X, for an error that is raised within one chunk of it."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

from .protocols import Shape


class Chunk(NamedTuple):
    """Whole spectra, with their channels last. The shapes leave the channels out."""

    origin: Shape
    shape: Shape
    whole_shape: Shape
    channel_axis: int  # of the whole


_chunk: ContextVar[Chunk | None] = ContextVar("spbc_xp_chunk", default=None)


@contextlib.contextmanager
def within(chunk: Chunk) -> Iterator[None]:
    token = _chunk.set(chunk)
    try:
        yield
    finally:
        _chunk.reset(token)


def scope() -> str:
    """To follow a count, which covers only the chunk."""
    return "" if _chunk.get() is None else " in one chunk"


def true_index(index: Shape) -> Shape:
    chunk = _chunk.get()
    if chunk is None or len(index) != len(chunk.origin) + 1:
        return index
    place = [first + i for first, i in zip(chunk.origin, index[:-1], strict=True)]
    place.insert(chunk.channel_axis, index[-1])
    return tuple(place)


def true_row(row: int) -> int:
    chunk = _chunk.get()
    if chunk is None or not chunk.shape:
        return row
    place = np.add(chunk.origin, np.unravel_index(row, chunk.shape))
    return int(np.ravel_multi_index(tuple(place), chunk.whole_shape))
