"""The CPU engine. A tensor is solved through a NumPy view of it, and Numba loads on first use."""

from __future__ import annotations

import sys
from typing import cast

from ..._base.arrays import is_numpy, is_torch
from ..._base.protocols import Array
from ..._mathematics.problem import Load, Outcome, Reweighting, Solution, System


def name(system: System, x: Array, task: Load | Reweighting) -> str:
    return "numba"


def supports(system: System, x: Array, task: Load | Reweighting) -> bool:
    return is_numpy(x) or (is_torch(x) and x.device.type == "cpu")


def solve(system: System, load: Load, workers: int) -> Solution:
    from .launch import solve as run

    if is_numpy(load.values):
        return run(system, load, workers)
    views = load.map(_view)
    if load.low_rank is not None:
        views.low_rank = _view(load.low_rank[0]), _view(load.low_rank[1])
    return Solution(*_tensors(run(system.map(_view), views, _threads(workers))))


def reweight(system: System, x: Array, loop: Reweighting, workers: int) -> Outcome:
    from .launch import reweight as run

    if is_numpy(x):
        return run(system, x, loop, workers)
    found = run(system.map(_view), _view(x), loop, _threads(workers))
    return Outcome(*_tensors(found))


def _view(tensor: Array) -> Array:
    assert is_torch(tensor)
    return tensor.numpy(force=True)


def _tensors(arrays: tuple[Array | None, ...]) -> list[Array]:
    """Only the last of a result's arrays can be absent."""
    return [sys.modules["torch"].from_numpy(array) for array in arrays if array is not None]


def _threads(workers: int) -> int:
    # torch's setting is 1 inside a DataLoader worker.
    return workers or cast(int, sys.modules["torch"].get_num_threads())
