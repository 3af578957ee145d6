"""The CUDA kernels on XLA's own buffers and stream."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol, cast

from ..._base.protocols import Array
from ..._mathematics.problem import Outcome, Reweighting, RightHandSide, Solution, System
from .launch import Launcher, contiguous_strides
from .readiness import Place, kernel_for
from .variant import Features


class _Buffer(Protocol):
    @property
    def __cuda_array_interface__(self) -> dict[str, tuple[int, ...]]: ...
    def __dlpack_device__(self) -> tuple[int, int]: ...


def run(
    features: Features,
    stream: int,
    out: Sequence[Array],
    system: System,
    rhs: RightHandSide,
    loop: Reweighting | None,
) -> None:
    """The kernel was proven on every device when the program was lowered."""
    _, ordinal = cast(_Buffer, out[0]).__dlpack_device__()
    kernel = kernel_for(Place(ordinal), features, rhs.values.shape[2])
    if kernel is None:
        raise RuntimeError(
            "this compiled program holds a CUDA kernel that can no longer be trusted: "
            "call jax.clear_caches(), and it will be compiled without"
        )
    launcher = Launcher(*kernel, stream, _locate)
    if loop is None:
        launcher.solve(system, rhs, Solution(*out))
    else:
        launcher.reweight(system, rhs.values, loop, Outcome(*out))


def _locate(buffer: Array) -> tuple[int, tuple[int, ...]]:
    address = cast(_Buffer, buffer).__cuda_array_interface__["data"][0]
    return address, contiguous_strides(tuple(buffer.shape))
