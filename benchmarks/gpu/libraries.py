"""The array libraries that reach a GPU. As a program, this prints what each of them finds."""

from __future__ import annotations

import json
import os
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

#: On an emulated driver only the way through the code can be tried.
IS_REHEARSAL = "STAND_IN_GPU" in os.environ
_MOST_SPECTRA = 4 if IS_REHEARSAL else 65_536
CHANNELS = 1024


class Library(NamedTuple):
    name: str
    card: str
    free_bytes: int
    put: Callable[[np.ndarray], Any]
    copy: Callable[[Any], Any]
    wait: Callable[[Any], object]  # for a result
    compiled: Callable[[Callable[..., Any]], Callable[..., Any]] = lambda function: function

    def spectra_that_fit(self, arrays: int) -> int:
        """A power of two, such that so many float32 arrays of them leave a fifth of the memory."""
        most = int(0.8 * self.free_bytes) // (arrays * CHANNELS * 4)
        return min(_MOST_SPECTRA, 1 << (max(most, 1).bit_length() - 1))


def _cupy() -> Library:
    import cupy

    device, card = cupy.cuda.Device(), cupy.cuda.runtime.getDeviceProperties(0)["name"].decode()
    name = f"CuPy {cupy.__version__}"
    return Library(
        name, card, device.mem_info[0], cupy.asarray, cupy.copy, lambda _: device.synchronize()
    )


def _torch() -> Library:
    import torch

    card, free = torch.cuda.get_device_name(), torch.cuda.mem_get_info()[0]
    put = partial(torch.tensor, device="cuda")
    return Library(
        f"torch {torch.__version__}",
        card,
        free,
        put,
        torch.clone,
        lambda _: torch.cuda.synchronize(),
    )


def _jax() -> Library:
    import jax

    device = jax.devices("cuda")[0]
    free, put = device.memory_stats()["bytes_limit"], partial(jax.device_put, device=device)
    name = f"JAX {jax.__version__}"
    return Library(
        name, device.device_kind, free, put, jax.numpy.copy, jax.block_until_ready, jax.jit
    )


#: Each raises, in a way of its own, if it has no GPU.
OPENERS = {"cupy": _cupy, "torch": _torch, "jax": _jax}


def main() -> None:
    found = {}
    for key, opener in OPENERS.items():
        try:
            found[key] = opener()[:3]
        except Exception as error:
            print(f"{key}: {error!r}")
    print(json.dumps(found))


if __name__ == "__main__":
    main()
