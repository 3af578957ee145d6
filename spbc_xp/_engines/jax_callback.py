"""The engine for JAX: a primitive that becomes a call into a kernel, or else the portable program.

That is settled when the program is lowered, since only then is its platform known.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from .._base import unstable
from .._base.arrays import is_traced
from .._base.frameworks.jax_loops import vary_together
from .._base.protocols import Array
from .._mathematics.problem import Outcome, Reweighting, RightHandSide, Solution, System
from .cuda import buffers, readiness
from .cuda.launch import features_of, fuses
from .cuda.variant import MAX_CHANNELS, Features
from .mapping import fold_mapped_axis
from .portable import engine as portable
from .portable.reweight import loop_on

if TYPE_CHECKING:
    from jax.extend.mlir import ir

_Arrays: TypeAlias = tuple[Array, ...]


class _Call(NamedTuple):
    """All that the primitive needs beside its arrays."""

    tree: jax.tree_util.PyTreeDef  # of (system, rhs)
    loop: Reweighting | None  # None for a solve
    workers: int

    def problem(self, arrays: Sequence[object]) -> tuple[System, RightHandSide]:
        return cast(tuple[System, RightHandSide], jax.tree.unflatten(self.tree, arrays))


class _ExecutionContext(Protocol):
    stream: int


def name(system: System, x: Array, task: RightHandSide | Reweighting) -> str:
    """A tracer has no device yet, so for one this answers for the default backend."""
    device = jax.local_devices()[0] if is_traced(x) else next(iter(cast(jax.Array, x).devices()))
    platform = "cuda" if device in _cuda_devices() else device.platform
    return _engine_on(platform, system, x, task)


def solve(system: System, rhs: RightHandSide, workers: int) -> Solution:
    """`rhs` has no low-rank term."""
    return Solution(*_run(system, rhs, None, workers))


def reweight(system: System, x: Array, loop: Reweighting, workers: int) -> Outcome:
    return Outcome(*_run(system, RightHandSide(x), loop, workers))


def _run(system: System, rhs: RightHandSide, loop: Reweighting | None, workers: int) -> _Arrays:
    x = cast(jax.Array, rhs.values)
    out = cast(tuple[jax.Array, ...], _bind(system, rhs, loop=loop, workers=workers))
    # A callback gathers its input. This hands its results the sharding of x, at no cost.
    likes = ((x if result.ndim == 3 else x[..., 0]).astype(result.dtype) for result in out)
    pairs = zip(vary_together(out, system, rhs), likes, strict=True)
    return tuple(jnp.where(True, result, like) for result, like in pairs)


def _bind(system: System, rhs: RightHandSide, *, loop: Reweighting | None, workers: int) -> _Arrays:
    arrays, tree = jax.tree.flatten((system, rhs))
    return tuple(_primitive.bind(*arrays, call=_Call(tree, loop, workers)))


def _shapes(*arrays: object, call: _Call) -> list[object]:
    system, rhs = call.problem(arrays)
    shape = system.penalty.lam.shape[0], *rhs.values.shape[1:]
    whole = unstable.jax_shape(shape, rhs.values.dtype)
    if call.loop is None:
        return [whole] * (1 if rhs.kinks is None else 2)
    status = (unstable.jax_shape(shape[:2], np.dtype(kind)) for kind in (np.int32, bool))
    return [whole, *status, *[whole] * call.loop.keeps_weights]


def _without_jit(*arrays: Array, call: _Call) -> _Arrays:
    with jax.disable_jit(False):
        return cast(_Arrays, jax.jit(functools.partial(_primitive.bind, call=call))(*arrays))


def _mapped(
    arrays: Sequence[jax.Array], axes: Sequence[int | None], *, call: _Call
) -> tuple[_Arrays, list[int]]:
    pairs = zip(arrays, axes, strict=True)
    leading = [a[None] if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs]
    run = functools.partial(_bind, loop=call.loop, workers=call.workers)
    results = fold_mapped_axis(run, *call.problem(leading))
    return results, [0] * len(results)


def _lowered(
    context: mlir.LoweringRuleContext, *operands: object, call: _Call
) -> list[ir.Value[ir.Type]]:
    system, rhs = call.problem(context.avals_in)
    platforms, task, engine = context.module_context.platforms, call.loop or rhs, "portable"
    # A callback cannot be serialised.
    if len(platforms) == 1 and not unstable.jax_is_exporting(context):
        engine = _engine_on(platforms[0], system, rhs.values, task)

    def program(*arrays: Array) -> Sequence[Array]:
        if engine == "portable":
            return _portable(*call.problem(arrays), call.loop)
        if engine == "numba" or call.loop is None or fuses(call.loop):
            kernel = functools.partial(_on_host if engine == "numba" else _on_gpu, call)
            return unstable.jax_buffer_callback(kernel, _shapes(*arrays, call=call))(*arrays)
        system, rhs = call.problem(arrays)
        each = functools.partial(solve, workers=call.workers)
        return loop_on(each, system, rhs.values, call.loop, differentiable=False).present()

    lower: Callable[..., list[ir.Value[ir.Type]]] = mlir.lower_fun(program, multiple_results=True)
    return lower(context, *operands)


def _engine_on(platform: str, system: System, x: Array, task: RightHandSide | Reweighting) -> str:
    if platform == "cpu":
        return "numba"
    if platform != "cuda":
        readiness.warn_of_fallback(readiness.NOT_NVIDIA)
        return "portable"
    features, n = _features(system, x, task), x.shape[-1]
    places = [readiness.Place(device.local_hardware_id) for device in _cuda_devices()]
    is_ready = all(readiness.kernel_for(place, features, n) for place in places)
    return "cuda" if is_ready and n <= MAX_CHANNELS else "portable"


def _features(system: System, x: Array, task: RightHandSide | Reweighting) -> Features:
    return features_of(system, task, "float64" if x.dtype == np.float64 else "float32")


def _cuda_devices() -> list[jax.Device]:
    try:
        return list(jax.local_devices(backend="cuda"))
    except RuntimeError:
        return []


def _portable(system: System, rhs: RightHandSide, loop: Reweighting | None) -> _Arrays:
    found = portable.reweight(system, rhs.values, loop) if loop else portable.solve(system, rhs)
    return tuple(array for array in found if array is not None)


def _on_host(call: _Call, context: object, out: Sequence[Array], *arrays: Array) -> None:
    from .cpu.penalised import launch

    (system, rhs), results = call.problem([*map(np.asarray, arrays)]), [*map(np.asarray, out)]
    if call.loop is None:
        launch.solve(system, rhs, call.workers, Solution(*results))
    else:
        launch.reweight(system, rhs.values, call.loop, call.workers, Outcome(*results))


def _on_gpu(call: _Call, context: _ExecutionContext, out: Sequence[Array], *arrays: Array) -> None:
    system, rhs = call.problem(arrays)
    features = _features(system, rhs.values, call.loop or rhs)
    buffers.run(features, context.stream, out, system, rhs, call.loop)


_primitive = Primitive("spbc_xp_kernel")
_primitive.multiple_results = True
_primitive.def_abstract_eval(_shapes)
_primitive.def_impl(_without_jit)
batching.primitive_batchers[_primitive] = _mapped
mlir.register_lowering(_primitive, _lowered)
