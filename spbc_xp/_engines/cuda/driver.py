"""All that touches CuPy: compiling a source and starting a kernel on the caller's stream."""

from __future__ import annotations

import functools
import sys
from types import ModuleType
from typing import TYPE_CHECKING, cast

import numpy as np

from ..._base.arrays import is_cupy, is_torch
from ..._base.protocols import Array

if TYPE_CHECKING:
    from cupy import RawKernel, ndarray

WARP = 32
OPTIONS = ("--std=c++17",)


@functools.cache
def _cupy() -> ModuleType | None:
    try:
        import cupy
    except ImportError:
        return None
    return None if cupy.cuda.runtime.is_hip else cast(ModuleType, cupy)


def is_available(x: Array) -> bool:
    on_cuda = is_torch(x) and x.is_cuda and sys.modules["torch"].version.hip is None
    return (on_cuda or is_cupy(x)) and _cupy() is not None


@functools.cache
def _kernel(source: str, name: str) -> RawKernel:
    return sys.modules["cupy"].RawKernel(source, name, options=OPTIONS)


def _argument(value: Array | float | None) -> np.generic:
    if value is None or isinstance(value, int):
        return np.int64(value or 0)
    if isinstance(value, float):
        return np.float64(value)
    # A bare address serves both libraries, and torch's allocator keeps track of its own memory.
    if is_torch(value):
        return np.uint64(value.data_ptr())
    assert is_cupy(value)
    return np.uint64(value.data.ptr)


class _TorchStream:
    """The CUDA stream protocol, for a stream that torch owns."""

    def __init__(self, handle: int) -> None:
        self.handle = handle

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self.handle


def start(
    source: str, name: str, blocks: int, like: Array, *arguments: Array | float | None
) -> None:
    """Queue a kernel without waiting. Integers go as 64 bits, floats as doubles, None as null."""
    cuda = sys.modules["cupy"].cuda
    with cuda.Device(like.device.index) if is_torch(like) else cast("ndarray", like).device:
        stream = cuda.get_current_stream()
        if is_torch(like):
            handle = sys.modules["torch"].cuda.current_stream(like.device).cuda_stream
            stream = cuda.Stream.from_external(_TorchStream(handle))
        with stream:
            _kernel(source, name)((blocks,), (WARP,), tuple(map(_argument, arguments)))
