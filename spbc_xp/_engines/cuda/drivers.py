"""Finding a library that can compile and launch a kernel."""

from __future__ import annotations

import functools
import importlib
from contextlib import AbstractContextManager
from typing import Protocol

import numpy as np

from .variant import Variant

_BINDINGS, _CUPY = ("with_bindings", "BindingsGpu"), ("with_cupy", "CupyGpu")


@functools.cache
def reach(ordinal: int, for_cupy: bool) -> Gpu | str:
    """The device, or else why it cannot be reached."""
    failures = []
    for module, name in (_CUPY,) if for_cupy else (_BINDINGS, _CUPY):
        try:
            gpu: Gpu = getattr(importlib.import_module(f".{module}", __package__), name)(ordinal)
            return gpu
        # A missing driver or compiler raises an error of its library's own.
        except Exception as error:
            failures.append(f"{type(error).__name__}: {error}")
    return f"no library could start a kernel ({failures[0]}). {remedy(for_cupy)}"


def remedy(for_cupy: bool) -> str:
    extra, brings = ("cupy", "CuPy with CUDA's headers") if for_cupy else ("cuda", "cuda-bindings")
    return (
        f"Install spbc_xp[{extra}13], or spbc_xp[{extra}12] for CUDA 12, which brings {brings} "
        "and NVRTC"
    )


class Gpu(Protocol):
    shared_limit: int  # bytes of shared memory that a block may ask for
    multiprocessors: int

    def start(self, variant: Variant, blocks: int, argument: bytes, stream: int) -> None:
        """Queue a kernel without waiting. It is compiled on first use."""

    def mirrored(self, array: np.ndarray) -> AbstractContextManager[int]:
        """The address of a copy on the device, which is copied back after the work of stream 0."""
