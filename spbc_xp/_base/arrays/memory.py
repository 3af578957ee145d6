"""How much to work on at once, and refusing a result that cannot fit."""

from __future__ import annotations

import sys
from pathlib import Path

from ..protocols import Array
from . import is_cupy, is_jax, is_torch, is_traced, namespace, runs_on_host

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
