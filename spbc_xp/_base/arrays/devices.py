"""Where an array lives, what may be done there without stalling it, and how much fits."""

from __future__ import annotations

import contextlib
import functools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import ParamSpec, TypeVar, cast

from ..protocols import Array
from . import (
    is_compiling,
    is_cupy,
    is_jax,
    is_readable,
    is_torch,
    is_traced,
    namespace,
    runs_on_host,
)

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def is_on_gpu(x: Array) -> bool:
    """For CuPy and torch. JAX settles the device of a program only when it lowers it."""
    return is_cupy(x) or (is_torch(x) and x.device.type not in ("cpu", "meta"))


def cuda_ordinal(x: Array) -> int | None:
    """The number of the NVIDIA GPU that holds a CuPy array or a tensor. AMD's pose as CUDA too."""
    if is_torch(x):
        return x.device.index if x.is_cuda and sys.modules["torch"].version.hip is None else None
    if is_cupy(x) and not sys.modules["cupy"].cuda.runtime.is_hip:
        return int(x.device.id)
    return None


def current_stream(x: Array) -> int:
    """The handle of the stream that work on `x` goes to, and 0 where there are no streams."""
    if is_torch(x) and x.is_cuda:
        return int(sys.modules["torch"].cuda.current_stream(x.device).cuda_stream)
    return int(sys.modules["cupy"].cuda.get_current_stream(x.device.id).ptr) if is_cupy(x) else 0


def is_capturing(x: Array) -> bool:
    """Whether work on `x` is being recorded into a CUDA graph, instead of being done."""
    if is_torch(x):
        cuda = sys.modules["torch"].cuda
        return x.is_cuda and not is_compiling(x) and bool(cuda.is_current_stream_capturing())
    if not is_cupy(x):
        return False
    stream = sys.modules["cupy"].cuda.get_current_stream(x.device.id)
    return bool(stream.ptr != 0 and stream.is_capturing())


def may_wait_for(x: Array) -> bool:
    """Whether Python can look at the values, if need be by waiting for their device."""
    return is_readable(x) or (not is_traced(x) and is_on_gpu(x) and not is_capturing(x))


def device_of(x: object) -> contextlib.AbstractContextManager[object]:
    """CuPy works on the current device, wherever its arrays are. This makes that of `x` current."""
    if not is_cupy(x):
        return contextlib.nullcontext()
    current = sys.modules["cupy"].cuda.Device(x.device.id)
    return cast(contextlib.AbstractContextManager[object], current)


def on_their_device(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Run within `device_of` the first CuPy argument."""

    @functools.wraps(function)
    def guarded(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        if "cupy" in sys.modules:
            for value in (*arguments, options.get("X")):
                if is_cupy(value):
                    with device_of(value):
                        return function(*arguments, **options)
        return function(*arguments, **options)

    return guarded


_ALWAYS_FITS = 2**28
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def host_capacity() -> int:
    import psutil

    limits = [int(psutil.virtual_memory().available)]
    for path in _CONTAINER_LIMITS:
        try:
            limits.append(int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)


def _capacity(x: Array) -> int | None:
    # Devices report their total: what is free hides in the libraries' memory pools.
    if is_cupy(x):
        return int(x.device.mem_info[1])
    if is_torch(x) and x.device.type != "cpu":
        cuda = sys.modules["torch"].cuda
        return int(cuda.get_device_properties(x.device).total_memory) if x.is_cuda else None
    if is_jax(x) and any(place.platform != "cpu" for place in x.devices()):
        limits = [(place.memory_stats() or {}).get("bytes_limit", 0) for place in x.devices()]
        return sum(limits) or None
    return host_capacity()


def values_at_once(on_host: int, like: Array) -> int:
    """The size of a batch. One that suits a CPU's cache would leave a GPU idle."""
    return on_host if runs_on_host(like) else 16 * on_host


def check_sweep_fits(rows: Array, count: int, name: str = "lam") -> None:
    """Raise if `count` arrays the size of `rows` exceed the memory of its device."""
    if is_traced(rows) or 8 * count * rows.shape[0] * rows.shape[1] <= _ALWAYS_FITS:
        return
    m, n = rows.shape
    needed = count * m * n * (4 if rows.dtype == namespace(rows).float32 else 8)
    capacity = _capacity(rows)
    if capacity is not None and needed > capacity:
        raise MemoryError(
            f"{name} has {count} values, so the baselines of {m} x {n} spectra need "
            f"{needed / 2**30:.1f} GiB of memory and {capacity / 2**30:.1f} GiB is available. "
            f"Pass fewer {name} values or fewer spectra at a time, or use spbc_xp.dask."
        )
