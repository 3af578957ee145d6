"""The engine for JAX: a program calls back into the CPU engine, or is portable on other devices."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import is_jax, runs_on_host
from .._base.jax_loops import vary_together
from .._base.protocols import Array, DType
from .._mathematics.problem import Load, Outcome, Reweighting, Solution, System
from .cpu import engine as cpu
from .mapping import Run, fold_mapped_axis
from .portable import engine as portable


def name(x: Array) -> str:
    return cpu.name(x) if runs_on_host(x) else portable.name(x)


def supports(system: System, x: Array, task: Load | Reweighting) -> bool:
    return is_jax(x)


def solve(system: System, load: Load, workers: int) -> Solution:
    """`load` has no low-rank term."""

    def kernel(system: System, load: Load) -> tuple[Array, ...]:
        return _present(cpu.solve(system, load, workers))

    kinds = [(3, load.values.dtype)] * (1 if load.kinks is None else 2)
    results = jax.lax.platform_dependent(
        system,
        load,
        cpu=functools.partial(_call_back, kernel, kinds),
        default=lambda *task: _present(portable.solve(*task)),
    )
    return Solution(*results)


def reweight(system: System, x: Array, loop: Reweighting, workers: int) -> Outcome:
    def kernel(system: System, load: Load) -> tuple[Array, ...]:
        return _present(cpu.reweight(system, load.values, loop, workers))

    kinds = [(3, x.dtype), (2, np.int32), (2, bool), *[(3, x.dtype)] * loop.keeps_weights]
    results = jax.lax.platform_dependent(
        system,
        Load(x),
        cpu=functools.partial(_call_back, kernel, kinds),
        default=lambda system, load: _present(portable.reweight(system, load.values, loop)),
    )
    return Outcome(*results)


def _present(arrays: tuple[Array | None, ...]) -> tuple[Array, ...]:
    return tuple(array for array in arrays if array is not None)


def _call_back(
    kernel: Run, kinds: Sequence[tuple[int, DType]], system: System, load: Load
) -> tuple[Array, ...]:
    """`kinds` has, for each result, how many of the axes (g, m, n) it has, and its dtype."""
    x = cast(jax.Array, load.values)
    shape = (system.penalty.lam.shape[0], *x.shape[1:])
    results = tuple(jax.ShapeDtypeStruct(shape[:ndim], dtype) for ndim, dtype in kinds)
    on_host = functools.partial(_on_host, kernel)
    out = jax.pure_callback(on_host, results, system, load, vmap_method="expand_dims")
    # A callback runs on one device. This hands its results the sharding of x, at no cost.
    likes = ((x if result.ndim == 3 else x[..., 0]).astype(result.dtype) for result in results)
    pairs = zip(vary_together(out, system, load), likes, strict=True)
    return tuple(jnp.where(True, result, like) for result, like in pairs)


def _on_host(kernel: Run, system: System, load: Load) -> tuple[Array, ...]:
    system, load = jax.tree.map(np.asarray, (system, load))
    depth = load.values.ndim - 3  # each enclosing vmap has added an axis
    if depth == 0:
        return kernel(system, load)
    mapped = np.broadcast_shapes(*(a.shape[:depth] for a in jax.tree.leaves((system, load))))

    def with_one_mapped_axis(array: Array) -> Array:
        own, values = array.shape[depth:], np.asarray(array)
        varies = max(array.shape[:depth]) > 1
        return (np.broadcast_to(values, mapped + own) if varies else values).reshape(-1, *own)

    folded = system.map(with_one_mapped_axis), load.map(with_one_mapped_axis)
    results = map(np.asarray, fold_mapped_axis(kernel, *folded))
    return tuple(out.reshape(mapped + out.shape[1:]) for out in results)
