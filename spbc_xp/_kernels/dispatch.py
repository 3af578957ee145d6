"""Choosing what runs a task on concrete arrays: Numba, CUDA or the portable path."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.arrays import Array, is_cupy, is_torch, matmul, namespace
from .contract import PORTABLE, Reweight, Solve


def kernel_for(x: Array, task: Solve | Reweight) -> str:
    """What runs `task` on this array's device: "numba", "cuda" or "portable"."""
    if isinstance(x, np.ndarray) or (is_torch(x) and x.device.type == "cpu"):
        return "numba"
    if is_cupy(x) or (is_torch(x) and x.is_cuda):
        from .cuda import self_check

        return "cuda" if self_check.passes(x, task) else "portable"
    return "portable"


def deflated(x: Array, deflate: tuple[Array, Array] | None) -> Array:
    return x if deflate is None else x - matmul(*deflate)


def solve(
    x: Array,
    weights: Array | None,
    lam: Array,
    task: Solve,
    deflate: tuple[Array, Array] | None = None,
) -> Array:
    kernel = kernel_for(x, task)
    if kernel == "portable":
        return PORTABLE["solve"](deflated(x, deflate), weights, lam, task)
    return _launch(kernel, "solve", x, weights, lam, task, deflate)


def reweight(x: Array, start: Array | None, lam: Array, task: Reweight) -> Any:
    kernel = kernel_for(x, task)
    if kernel == "portable":
        return PORTABLE["reweight"](x, start, lam, task)
    return _launch(kernel, "reweight", x, start, lam, task)


def _launch(kernel: str, name: str, *args: Any) -> Any:
    if kernel == "cuda":
        from .cuda import launch as cuda

        return getattr(cuda, name)(*args)
    from .cpu import launch as cpu

    return _on_host(getattr(cpu, name), *args)


def _on_host(
    run: Callable[..., Any], x: Array, weights: Array | None, lam: Array, task: Any, *more: Any
) -> Any:
    if not is_torch(x):
        return run(x, weights, lam, task, *more)
    torch = namespace(x)

    def view(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(view, value))
        return None if value is None else value.numpy(force=True)

    # torch's setting is 1 inside a DataLoader worker.
    task = task._replace(workers=task.workers or torch.get_num_threads())
    result = run(*view((x, weights, lam)), task, *view(more))
    if isinstance(result, tuple):
        return tuple(map(torch.from_numpy, result))
    return torch.from_numpy(result)
