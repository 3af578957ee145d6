"""A device reached through cuda.bindings, which torch's own wheels bring with them."""

from __future__ import annotations

import contextlib
import ctypes
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from cuda.bindings import driver, nvrtc

from .drivers import UNLOADABLE, CompileError
from .source import OPTIONS, source
from .variant import Variant

_ATTRIBUTES = driver.CUdevice_attribute


def _checked(answer: tuple[Any, ...]) -> Any:
    """The bindings return a status, and then their result, if there is one."""
    status, *results = answer
    if int(status) != 0:
        raise RuntimeError(status.name)
    return results[0] if results else None


def load_compiler() -> None:
    _checked(nvrtc.nvrtcVersion())


def compile_for(code: str, architecture: int, *options: str) -> tuple[bytes, str]:
    """An image that the driver can load, and the compiler's log."""
    known = _checked(nvrtc.nvrtcGetSupportedArchs())
    # For a device newer than the compiler, the driver finishes the work.
    is_newer = architecture not in known and architecture > min(known)
    target = f"sm_{architecture}"
    if is_newer:
        target = f"compute_{max(older for older in known if older < architecture)}"
    flags = [flag.encode() for flag in (*OPTIONS, f"-arch={target}", *options)]
    program = _checked(nvrtc.nvrtcCreateProgram(code.encode(), b"spbc_xp.cu", 0, [], []))

    def fetch(part: str) -> bytes:
        buffer = bytearray(_checked(getattr(nvrtc, f"nvrtcGet{part}Size")(program)))
        _checked(getattr(nvrtc, f"nvrtcGet{part}")(program, buffer))
        return bytes(buffer)

    try:
        (status,) = nvrtc.nvrtcCompileProgram(program, len(flags), flags)
        log = fetch("ProgramLog").decode(errors="replace").strip("\0\n ")
        if int(status) != 0:
            raise CompileError(f"{status.name}: {log}")
        return fetch("PTX" if is_newer else "CUBIN"), log
    finally:
        nvrtc.nvrtcDestroyProgram(program)


@functools.cache
def _image(variant: Variant, architecture: int) -> bytes:
    return compile_for(source(variant), architecture)[0]


class BindingsGpu:
    def __init__(self, ordinal: int) -> None:
        _checked(driver.cuInit(0))
        device = _checked(driver.cuDeviceGet(ordinal))

        def attribute(name: str) -> int:
            which = getattr(_ATTRIBUTES, f"CU_DEVICE_ATTRIBUTE_{name}")
            return int(_checked(driver.cuDeviceGetAttribute(which, device)))

        self.shared_limit = attribute("MAX_SHARED_MEMORY_PER_BLOCK_OPTIN")
        self.multiprocessors = attribute("MULTIPROCESSOR_COUNT")
        major, minor = (attribute(f"COMPUTE_CAPABILITY_{part}") for part in ("MAJOR", "MINOR"))
        self._architecture = 10 * major + minor
        self._kernels: dict[Variant, object] = {}
        # torch, JAX and CuPy all work in this context.
        self._context = _checked(driver.cuDevicePrimaryCtxRetain(device))

    @contextlib.contextmanager
    def _current(self) -> Iterator[None]:
        _checked(driver.cuCtxPushCurrent(self._context))
        try:
            yield
        finally:
            driver.cuCtxPopCurrent()

    def _load(self, variant: Variant) -> object:
        status, module = driver.cuModuleLoadData(_image(variant, self._architecture))
        if int(status) != 0:
            raise (CompileError if int(status) in UNLOADABLE else RuntimeError)(status.name)
        kernel = _checked(driver.cuModuleGetFunction(module, variant.features.kernel.encode()))
        limit = driver.CUfunction_attribute.CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES
        _checked(driver.cuFuncSetAttribute(kernel, limit, variant.shared_bytes))
        return kernel

    def start(
        self, variant: Variant, blocks: int, shared: int, argument: bytes, stream: int
    ) -> None:
        arguments = (ctypes.c_char_p * 1)(argument)
        grid, block = (blocks, 1, 1), (variant.threads, 1, 1)
        with self._current():
            if variant not in self._kernels:
                self._kernels[variant] = self._load(variant)
            kernel = self._kernels[variant]
            table = ctypes.addressof(arguments)
            _checked(driver.cuLaunchKernel(kernel, *grid, *block, shared, stream, table, 0))

    @contextlib.contextmanager
    def mirrored(self, array: np.ndarray) -> Iterator[int]:
        with self._current():
            address = _checked(driver.cuMemAlloc(array.nbytes))
            try:
                _checked(driver.cuMemcpyHtoD(address, array.ctypes.data, array.nbytes))
                yield int(address)
                _checked(driver.cuMemcpyDtoH(array.ctypes.data, address, array.nbytes))
            finally:
                driver.cuMemFree(address)
