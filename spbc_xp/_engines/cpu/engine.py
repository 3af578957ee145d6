"""The CPU engine. A tensor is solved through a NumPy view of it, and Numba loads on first use."""

from __future__ import annotations

import functools
import sys
from collections.abc import Sequence
from typing import Protocol, TypeVar, cast

import numpy as np

from ..._base.arrays import is_jax, is_numpy, is_readable, is_torch
from ..._base.protocols import Array
from ..._mathematics.problem import Outcome, Reweighting, RightHandSide, Solution, System
from ..._mathematics.unpenalised import FitOptions, OrderedSpectra, Task

_Result = TypeVar("_Result", Solution, Outcome)


class _Launch(Protocol):
    def solve(self, system: System, rhs: RightHandSide, workers: int) -> Solution: ...
    def reweight(self, system: System, x: Array, loop: Reweighting, workers: int) -> Outcome: ...


def name(system: System, x: Array, task: RightHandSide | Reweighting) -> str:
    return "numba"


def supports(system: System, x: Array, task: RightHandSide | Reweighting) -> bool:
    return _has_view(x)


def supports_unpenalised(x: Array) -> bool:
    """These have no JAX primitive, so a JAX array must have its values, and in one place."""
    if is_jax(x):
        return is_readable(x) and len(x.devices()) == 1
    return _has_view(x)


def _has_view(x: Array) -> bool:
    return is_numpy(x) or (is_torch(x) and x.device.type == "cpu")


def solve(system: System, rhs: RightHandSide, workers: int) -> Solution:
    run = _launch().solve
    if is_numpy(rhs.values):
        return run(system, rhs, workers)
    views = rhs.map(_view)
    if rhs.low_rank is not None:
        views.low_rank = _view(rhs.low_rank[0]), _view(rhs.low_rank[1])
    return _as_tensors(run(system.map(_view), views, _threads(workers)))


def reweight(system: System, x: Array, loop: Reweighting, workers: int) -> Outcome:
    run = _launch().reweight
    if is_numpy(x):
        return run(system, x, loop, workers)
    return _as_tensors(run(system.map(_view), _view(x), loop, _threads(workers)))


def unpenalised(
    spectra: OrderedSpectra, tasks: Sequence[Task], options: FitOptions, workers: int
) -> Outcome:
    from .unpenalised.launch import fit as run

    if is_numpy(spectra.x):
        return run(spectra, tasks, options, workers)
    if is_jax(spectra.x):
        found = run(spectra.map(np.asarray), tasks, options, workers)
        return cast(Outcome, sys.modules["jax"].device_put(found, spectra.x.device))
    return _as_tensors(run(spectra.map(_view), tasks, options, _threads(workers)))


@functools.cache
def _launch() -> _Launch:
    """An import statement in each call would be felt on one spectrum."""
    from .penalised import launch

    return launch


def _view(tensor: Array) -> Array:
    assert is_torch(tensor)
    return tensor.numpy(force=True)


def _as_tensors(result: _Result) -> _Result:
    convert = sys.modules["torch"].from_numpy
    tensors = [array if array is None else convert(array) for array in result]
    return type(result)(*cast(list[Array], tensors))


def _threads(workers: int) -> int:
    # torch's setting is 1 inside a DataLoader worker.
    return workers or cast(int, sys.modules["torch"].get_num_threads())
