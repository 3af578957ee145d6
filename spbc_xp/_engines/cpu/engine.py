"""The CPU engine. A tensor is solved through a NumPy view of it, and Numba loads on first use."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import TypeVar, cast

import numpy as np

from ..._base.arrays import is_jax, is_numpy, is_readable, is_torch
from ..._base.protocols import Array
from ..._mathematics.problem import Load, Outcome, Reweighting, Solution, System
from ..._mathematics.unpenalised import Readings, Task, Treatment

_Result = TypeVar("_Result", Solution, Outcome)


def name(system: System, x: Array, task: Load | Reweighting) -> str:
    return "numba"


def supports(system: System, x: Array, task: Load | Reweighting) -> bool:
    return _has_view(x)


def supports_unpenalised(x: Array) -> bool:
    """These have no JAX primitive, so a JAX array must have its values, and in one place."""
    if is_jax(x):
        return is_readable(x) and len(x.devices()) == 1
    return _has_view(x)


def _has_view(x: Array) -> bool:
    return is_numpy(x) or (is_torch(x) and x.device.type == "cpu")


def solve(system: System, load: Load, workers: int) -> Solution:
    from .launch import solve as run

    if is_numpy(load.values):
        return run(system, load, workers)
    views = load.map(_view)
    if load.low_rank is not None:
        views.low_rank = _view(load.low_rank[0]), _view(load.low_rank[1])
    return _as_tensors(run(system.map(_view), views, _threads(workers)))


def reweight(system: System, x: Array, loop: Reweighting, workers: int) -> Outcome:
    from .launch import reweight as run

    if is_numpy(x):
        return run(system, x, loop, workers)
    return _as_tensors(run(system.map(_view), _view(x), loop, _threads(workers)))


def unpenalised(
    readings: Readings, tasks: Sequence[Task], treatment: Treatment, workers: int
) -> Outcome:
    from .unpenalised import fit as run

    if is_numpy(readings.x):
        return run(readings, tasks, treatment, workers)
    if is_jax(readings.x):
        found = run(readings.map(np.asarray), tasks, treatment, workers)
        return cast(Outcome, sys.modules["jax"].device_put(found, readings.x.device))
    return _as_tensors(run(readings.map(_view), tasks, treatment, _threads(workers)))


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
