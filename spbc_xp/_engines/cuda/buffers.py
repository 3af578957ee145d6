"""The CUDA kernels on XLA's own buffers and stream."""

from __future__ import annotations

from typing import Protocol, cast

from ..._base.protocols import Array
from .launch import Launcher, contiguous_strides
from .readiness import kernel_for
from .variant import Features


class _Buffer(Protocol):
    @property
    def __cuda_array_interface__(self) -> dict[str, tuple[int, ...]]: ...
    def __dlpack_device__(self) -> tuple[int, int]: ...


def launcher(features: Features, stream: int, x: Array) -> Launcher:
    """The kernel was proven on every device when the program was lowered."""
    _, ordinal = cast(_Buffer, x).__dlpack_device__()
    kernel = kernel_for(ordinal, features, x.shape[-1], None)
    if kernel is None:
        raise RuntimeError(
            "this compiled program holds a CUDA kernel that can no longer be trusted: "
            "call jax.clear_caches(), and it will be compiled without"
        )
    return Launcher(*kernel, stream, _locate)


def _locate(buffer: Array) -> tuple[int, tuple[int, ...]]:
    address = cast(_Buffer, buffer).__cuda_array_interface__["data"][0]
    return address, contiguous_strides(tuple(buffer.shape))
