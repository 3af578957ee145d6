"""Whether a device has a proven kernel for a task. If not, the user is told why, once."""

from __future__ import annotations

from typing import NamedTuple

from ..._base.messages import warn_once
from . import drivers, self_check
from .drivers import Gpu
from .variant import MAX_CHANNELS, Features, Variant, variant_for

NOT_NVIDIA = "the kernels need an NVIDIA GPU. There is nothing to install"

_proven: set[tuple[Gpu, Variant]] = set()
#: One failure speaks against the compiler or the driver, and so against every kernel.
_failures: dict[Gpu, str] = {}


class Kernel(NamedTuple):
    gpu: Gpu
    variant: Variant


class Place(NamedTuple):
    ordinal: int
    is_cupy: bool = False
    is_capturing: bool = False


def kernel_for(place: Place, features: Features, n: int) -> Kernel | None:
    """Only the first call for a variant compiles it, and waits for its check."""
    found = _kernel_or_obstacle(place, features, n)
    if isinstance(found, Kernel):
        return found
    warn_of_fallback(found)
    return None


def warn_of_fallback(obstacle: str) -> None:
    warn_once(
        f"spectra on a GPU take the slower portable path, because {obstacle}. "
        'With engine="portable" there is no warning'
    )


def _kernel_or_obstacle(place: Place, features: Features, n: int) -> Kernel | str:
    if n > MAX_CHANNELS:
        return f"the kernels take at most {MAX_CHANNELS} channels. Crop or bin the spectra"
    gpu = drivers.reach(place.ordinal, place.is_cupy)
    if isinstance(gpu, str):
        return gpu
    if gpu in _failures:
        return _failures[gpu]
    variant = variant_for(features, n, gpu.shared_limit)
    if variant is None:
        smaller = "Use float32, or crop" if features.dtype == "float64" else "Crop"
        return f"they are too long for this device's shared memory. {smaller} or bin the spectra"
    if (gpu, variant) not in _proven:
        if place.is_capturing:
            return "a new kernel cannot be checked during a capture. Make the same call once before"
        try:
            self_check.verify(gpu, variant)
        # Compilers and drivers fail in many ways, and none of them should stop the work.
        except Exception as error:
            _failures[gpu] = (
                f"a kernel failed its check on CUDA device {place.ordinal} "
                f"({type(error).__name__}: {error}). {drivers.remedy(place.is_cupy)}, "
                "and see that the driver is as new"
            )
            return _failures[gpu]
        _proven.add((gpu, variant))
    return Kernel(gpu, variant)
