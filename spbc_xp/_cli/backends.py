"""Finding the array libraries of this machine, and their devices."""

from __future__ import annotations

import functools
import importlib.util
import os
from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import numpy as np

from .._base.protocols import Array


class Backend(NamedTuple):
    library: str
    device: str
    has_float64: bool
    put: Callable[[np.ndarray], Array]
    wait: Callable[[Array], object] = lambda array: None


def _numpy() -> Iterator[Backend]:
    yield Backend(f"numpy {np.__version__}", "cpu", True, lambda x: cast(Array, x))


def _torch() -> Iterator[Backend]:
    import torch

    def on(device: str, name: str, wait: Callable[[], object]) -> Backend:
        put = functools.partial(torch.tensor, device=device)
        return Backend(f"torch {torch.__version__}", name, device != "mps", put, lambda _: wait())

    yield on("cpu", "cpu", lambda: None)
    for i in range(torch.cuda.device_count() if torch.cuda.is_available() else 0):
        wait = functools.partial(torch.cuda.synchronize, i)
        yield on(f"cuda:{i}", f"{i}: {torch.cuda.get_device_name(i)}", wait)
    if torch.backends.mps.is_available():
        yield on("mps", "mps", torch.mps.synchronize)


def _jax() -> Iterator[Backend]:
    # Otherwise JAX takes most of a GPU's memory, which the other libraries need too.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    import jax

    has_float64 = jax.dtypes.canonicalize_dtype(np.float64) == np.float64
    accelerators = [device for device in jax.local_devices() if device.platform != "cpu"]
    for device in (jax.local_devices(backend="cpu")[0], *accelerators):
        name = "cpu" if device.platform == "cpu" else f"{device.id}: {device.device_kind}"
        put = functools.partial(jax.device_put, device=device)
        yield Backend(f"jax {jax.__version__}", name, has_float64, put, jax.block_until_ready)


def _cupy() -> Iterator[Backend]:
    import cupy

    def put(ordinal: int, x: np.ndarray) -> Array:
        with cupy.cuda.Device(ordinal):
            return cast(Array, cupy.asarray(x))

    def wait(array: Array) -> None:
        cast(cupy.ndarray, array).device.synchronize()

    for i in range(cupy.cuda.runtime.getDeviceCount()):
        name = f"{i}: {cupy.cuda.runtime.getDeviceProperties(i)['name'].decode()}"
        yield Backend(f"cupy {cupy.__version__}", name, True, functools.partial(put, i), wait)


def find() -> tuple[list[Backend], list[str]]:
    """With a remark on each library that is absent, or cannot start."""
    backends, remarks = list[Backend](), []
    for name, finder in {"numpy": _numpy, "torch": _torch, "jax": _jax, "cupy": _cupy}.items():
        try:
            if importlib.util.find_spec(name) is None:
                remarks.append(f"{name} is not installed.")
                continue
            backends.extend(finder())
        # A library without its driver fails in a way of its own.
        except Exception as error:
            remarks.append(f"{name} cannot start: {' '.join(str(error).split())}")
    return backends, remarks
