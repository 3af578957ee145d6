"""A device reached through CuPy, which compiles and launches by itself."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import cast

import cupy
import numpy as np

from .drivers import UNLOADABLE, CompileError
from .source import OPTIONS, source
from .variant import Variant


def load_compiler() -> None:
    cupy.cuda.nvrtc.getVersion()


class _ForeignStream:
    """The CUDA stream protocol, for a stream that torch or JAX owns."""

    def __init__(self, handle: int) -> None:
        self.handle = handle

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self.handle


class CupyGpu:
    def __init__(self, ordinal: int) -> None:
        self._ordinal = ordinal
        attributes = cupy.cuda.Device(ordinal).attributes
        self.shared_limit = int(attributes["MaxSharedMemoryPerBlockOptin"])
        self.multiprocessors = int(attributes["MultiProcessorCount"])
        self._kernels: dict[Variant, cupy.RawKernel] = {}

    def _kernel(self, variant: Variant) -> cupy.RawKernel:
        if variant not in self._kernels:
            kernel = cupy.RawKernel(source(variant), variant.features.kernel, options=OPTIONS)
            try:
                kernel.compile()
            except cupy.cuda.driver.CUDADriverError as error:
                if error.status not in UNLOADABLE:
                    raise
                raise CompileError(str(error)) from error
            # Without CUDA's headers, CuPy raises a RuntimeError before it compiles.
            except (cupy.cuda.compiler.CompileException, RuntimeError) as error:
                if isinstance(error, cupy.cuda.runtime.CUDARuntimeError):
                    raise
                raise CompileError(str(error)) from error
            kernel.max_dynamic_shared_size_bytes = variant.shared_bytes
            self._kernels[variant] = kernel
        return self._kernels[variant]

    def start(
        self, variant: Variant, blocks: int, shared: int, argument: bytes, stream: int
    ) -> None:
        # An array of one item goes by value.
        by_value = np.frombuffer(argument, f"V{len(argument)}")
        with cupy.cuda.Device(self._ordinal), self._stream(stream):
            kernel = self._kernel(variant)
            kernel((blocks,), (variant.threads,), (by_value,), shared_mem=shared)

    def _stream(self, handle: int) -> contextlib.AbstractContextManager[object]:
        if cupy.cuda.get_current_stream().ptr == handle:
            return contextlib.nullcontext()
        streams = cupy.cuda.Stream
        stream = streams.from_external(_ForeignStream(handle)) if handle else streams.null
        return cast(contextlib.AbstractContextManager[object], stream)

    @contextlib.contextmanager
    def mirrored(self, array: np.ndarray) -> Iterator[int]:
        with cupy.cuda.Device(self._ordinal), self._stream(0):
            copy = cupy.asarray(array)
            yield int(copy.data.ptr)
            copy.get(out=array)
