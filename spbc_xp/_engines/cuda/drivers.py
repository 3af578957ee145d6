"""Finding a library that can compile and launch a kernel."""

from __future__ import annotations

import functools
import importlib
from contextlib import AbstractContextManager
from typing import Protocol

import numpy as np

from .variant import Variant

_BINDINGS, _CUPY = ("with_bindings", "BindingsGpu"), ("with_cupy", "CupyGpu")


#: The driver's codes for an image that it cannot load, or is too old to finish compiling.
UNLOADABLE = {200, 209, 218, 221, 222, 223, 300}


class CompileError(RuntimeError):
    """Unlike a full or a busy device, this would happen again."""


@functools.cache
def reach(ordinal: int, for_cupy: bool) -> Gpu | str:
    """The device, or else what is missing. An error of the device is raised, and so not kept."""
    failures = []
    for module, name in (_CUPY,) if for_cupy else (_BINDINGS, _CUPY):
        try:
            library = importlib.import_module(f".{module}", __package__)
            library.load_compiler()
        # A missing compiler raises an error of its library's own.
        except Exception as error:
            failures.append(f"{type(error).__name__}: {error}")
        else:
            gpu: Gpu = getattr(library, name)(ordinal)
            return gpu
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

    def start(
        self, variant: Variant, blocks: int, shared: int, argument: bytes, stream: int
    ) -> None:
        """Queue a kernel without waiting. It is compiled on first use. `shared` is in bytes."""

    def mirrored(self, array: np.ndarray) -> AbstractContextManager[int]:
        """The address of a copy on the device, which is copied back after the work of stream 0."""
