"""All that touches CuPy: compiling a source and starting a kernel on the caller's stream."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ..._base.arrays import Array, is_torch, namespace

WARP = 32
OPTIONS = ("--std=c++17",)


@functools.cache
def _cupy() -> Any:
    try:
        import cupy
    except ImportError:
        return None
    return None if cupy.cuda.runtime.is_hip else cupy


def is_available(x: Array) -> bool:
    on_rocm = is_torch(x) and namespace(x).version.hip is not None
    return not on_rocm and _cupy() is not None


@functools.cache
def _kernel(source: str, name: str) -> Any:
    return _cupy().RawKernel(source, name, options=OPTIONS)


def _argument(value: Any) -> Any:
    if value is None or isinstance(value, int):
        return np.int64(value or 0)
    if isinstance(value, float):
        return np.float64(value)
    # A bare address serves both libraries, and torch's allocator keeps track of its own memory.
    return np.uint64(value.data_ptr() if is_torch(value) else value.data.ptr)


class _TorchStream:
    """The CUDA stream protocol, for a stream that torch owns."""

    def __init__(self, handle: int) -> None:
        self.handle = handle

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self.handle


def start(source: str, name: str, blocks: int, like: Array, *arguments: Any) -> None:
    """Queue a kernel without waiting. Integers go as 64 bits, floats as doubles, None as null."""
    cuda = _cupy().cuda
    with cuda.Device(like.device.index) if is_torch(like) else like.device:
        stream = cuda.get_current_stream()
        if is_torch(like):
            handle = namespace(like).cuda.current_stream(like.device).cuda_stream
            stream = cuda.Stream.from_external(_TorchStream(handle))
        with stream:
            _kernel(source, name)((blocks,), (WARP,), tuple(map(_argument, arguments)))
