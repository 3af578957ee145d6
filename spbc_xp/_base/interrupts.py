"""Stopping compiled code, which Python's signal handlers cannot reach."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import numpy as np

_raised_for_all: list[None] = []
_flags: dict[int, np.ndarray] = {}


@contextlib.contextmanager
def stop_flag() -> Iterator[np.ndarray]:
    """A byte for kernels to watch. It is set when the block is left, or by `stopping_all`."""
    flag = np.zeros(1, np.uint8)
    _flags[id(flag)] = flag
    try:
        flag |= bool(_raised_for_all)
        yield flag
        if flag[0]:
            raise InterruptedError("the solve was stopped before its end")
    finally:
        flag[0] = 1
        del _flags[id(flag)]


@contextlib.contextmanager
def stopping_all() -> Iterator[None]:
    """Stop the kernels of every thread, and those that start meanwhile. For the command line."""
    _raised_for_all.append(None)
    try:
        for flag in _flags.copy().values():
            flag[0] = 1
        yield
    finally:
        _raised_for_all.pop()
