"""What the launcher needs of a device, whichever library reaches it."""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import Protocol

import numpy as np

from .variant import Variant


class Gpu(Protocol):
    shared_limit: int  # bytes of shared memory that a block may ask for
    multiprocessors: int

    def start(self, variant: Variant, blocks: int, argument: bytes, stream: int) -> None:
        """Queue a kernel without waiting. It is compiled on first use."""

    def mirrored(self, array: np.ndarray) -> AbstractContextManager[int]:
        """The address of a copy on the device, which is copied back after the work of stream 0."""
