"""Whether a device has a proven kernel for a task. If not, the user is told why, once."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.messages import warn_once
from ..._base.protocols import Array
from ..._mathematics.problem import Outcome, Penalty, Reweighting, RightHandSide, Solution, System
from ..portable import engine as portable
from . import drivers
from .drivers import Gpu
from .launch import Launcher, contiguous_strides, shares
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
            verify(gpu, variant)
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


#: The spectra hold waves of height 1. A lam that is 0.1% off moves their baselines by about 2e-4.
_TOLERANCES = {"float32": 4e-5, "float64": 1e-9}
_LAMS, _SPECTRA = (20.0, 300.0), 3


def verify(gpu: Gpu, variant: Variant) -> None:
    """Raises if the kernel cannot run, or is wrong. It waits for the device."""
    # Some padding, and otherwise the very lengths that the kernel will meet.
    n, dtype = variant.capacity - 5, variant.features.dtype
    trial = {"reweight": _try_reweight, "project": _try_project}.get(
        variant.features.kernel, _try_solve
    )
    for found, expected in trial(gpu, variant, np.arange(n)):
        difference = np.abs(np.asarray(found, float) - np.asarray(expected)).max()
        if not difference <= _TOLERANCES[dtype]:
            raise ArithmeticError(f"it differs from the portable path by {difference:.2g}")


_Pairs = Sequence[tuple[Array | None, Array | None]]


def _try_solve(gpu: Gpu, variant: Variant, channels: np.ndarray) -> _Pairs:
    features, x = variant.features, _waves(channels, _SPECTRA, 0.0)
    system = _system(variant, channels)
    low_rank = np.array([[0.5, -1], [1, 0.25], [-0.5, 0]]), _waves(channels, 2, 1.0)[0]
    kinks = _waves(channels, _SPECTRA, 2.0) / 16 if features.has_kinks else None
    rhs = RightHandSide(x, not features.has_kinks, low_rank, kinks)
    expected = portable.solve(system, rhs)
    found = Solution(*(_blank(array, variant) for array in expected if array is not None))
    with _launcher(gpu, variant) as launcher:
        launcher.solve(system, rhs, found)
    pairs: _Pairs = [(found.baselines, expected.baselines)]
    if found.moments is None or expected.moments is None:
        return pairs
    size = np.abs(np.asarray(expected.moments)).max()
    return [*pairs, (found.moments / size, expected.moments / size)]


def _try_reweight(gpu: Gpu, variant: Variant, channels: np.ndarray) -> _Pairs:
    assert variant.features.rule is not None
    # The zigzag keeps residuals away from 0, where rounding would decide their weights.
    x = _waves(channels, _SPECTRA, 0.0) + (2.5 + np.sin(channels) / 2) * (-1) ** channels
    x[0, -1] = 1  # which stops at once
    system = _system(variant, channels)
    system.weights = np.where(channels % 50 // 2 == 7, -1.0, np.asarray(system.weights))
    loop = Reweighting(variant.features.rule, 1, 0.0, p=0.3, k=4.0, keeps_weights=True)
    expected = portable.reweight(system, x, loop)
    found = Outcome(*(_blank(array, variant) for array in expected[:4]))
    with _launcher(gpu, variant) as launcher:
        launcher.reweight(system, x, loop, found)
    assert found.weights is not None
    assert expected.weights is not None
    # A steep rule magnifies the rounding of its residuals.
    weights = found.weights / 16, expected.weights / 16
    return [*zip(found[:3], expected[:3], strict=True), weights]


def _try_project(gpu: Gpu, variant: Variant, channels: np.ndarray) -> _Pairs:
    x, scores = _waves(channels, 5, 0.0)[0], _waves(np.arange(2), 5, 1.0)[0]
    weights, is_finite = (channels != 9).astype(float), np.arange(5) != 1
    expected = scores[is_finite].T @ (x * weights)[is_finite]
    x[1, -1] = x[2, 9] = np.nan
    finite, sums = ~is_finite, _blank(np.stack([expected] * shares(gpu, 5, 2)[0]), variant)
    with _launcher(gpu, variant) as launcher:
        launcher.project(x, weights, scores, finite, sums)
    return [(finite, is_finite), (sums.sum(axis=0), expected)]


def _waves(channels: np.ndarray, count: int, phase: float) -> np.ndarray:
    """(1, count, n), with the wavelengths that the lams half remove, at either order."""
    rates = np.resize([0.24, 0.058, 0.47], count)[:, None]
    waves: np.ndarray = np.sin(rates * channels + phase + np.arange(count)[:, None])[None]
    return waves


def _system(variant: Variant, channels: np.ndarray) -> System:
    features, n = variant.features, channels.size
    count = 1 if features.kernel == "solve_shared" else _SPECTRA
    penalty = Penalty(features.order, np.reshape(_LAMS, (-1, 1, 1)))
    if features.is_uneven:
        penalty.flexibility = 1 + _waves(channels, count, 3.0) / 2
        penalty.steps = 1 + _waves(channels, 1, 4.0) / 4
    if features.has_breaks:
        penalty.breaks = (n // 3, n - 4 * variant.segment)
    return System(penalty, 1.25 + _waves(channels, count, 5.0) / 4)


def _blank(like: Array | None, variant: Variant) -> np.ndarray:
    """Filled so that whatever the kernel leaves alone shows."""
    expected = np.asarray(like)
    if expected.dtype.kind == "f":
        return np.full(expected.shape, np.nan, variant.features.dtype)
    return np.ascontiguousarray(~expected)


@contextlib.contextmanager
def _launcher(gpu: Gpu, variant: Variant) -> Iterator[Launcher]:
    """For NumPy arrays. Those that are contiguous and of the kernel's dtype get what it writes."""
    with contextlib.ExitStack() as mirrors:

        def locate(array: Array) -> tuple[int, tuple[int, ...]]:
            host = np.asarray(array)
            host = np.ascontiguousarray(
                host, variant.features.dtype if host.dtype.kind == "f" else None
            )
            return mirrors.enter_context(gpu.mirrored(host)), contiguous_strides(host.shape)

        yield Launcher(gpu, variant, 0, locate)
