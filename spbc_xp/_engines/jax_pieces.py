"""JAX's way to the CUDA kernels that fit a piece at a time. On a CPU it has no use.

As in jax_callback.py, a primitive becomes a kernel or the portable program when it is lowered.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np

from .._base import unstable
from .._base.protocols import Array
from .._mathematics.problem import Outcome
from .._mathematics.unpenalised import FitOptions
from . import jax_callback
from .cuda import buffers, pieces
from .cuda.pieces import PieceInputs, PieceTask
from .cuda.variant import Features

#: The same fit without a kernel. It must be a function that JAX can hash, and not a closure.
Portable: TypeAlias = Callable[[PieceInputs, PieceTask, FitOptions], Outcome]
_Arrays: TypeAlias = tuple[Array, ...]


class _Call(NamedTuple):
    """All that the primitive needs beside its arrays."""

    tree: jax.tree_util.PyTreeDef
    task: PieceTask
    options: FitOptions
    portable: Portable

    def inputs(self, arrays: Sequence[object]) -> PieceInputs:
        return cast(PieceInputs, jax.tree.unflatten(self.tree, arrays))

    def without_kernel(self, *arrays: Array) -> _Arrays:
        return self.portable(self.inputs(arrays), self.task, self.options).present()


def supports(x: Array, task: PieceTask) -> bool:
    platform = jax_callback.platform_of(x)
    return platform != "cpu" and bool(jax_callback.kernels_on(platform, _features(task, x), x))


def fit(portable: Portable, inputs: PieceInputs, task: PieceTask, options: FitOptions) -> Outcome:
    """It has no derivative."""
    arrays, tree = jax.tree.flatten(inputs)
    out = _primitive.bind(*arrays, call=_Call(tree, task, options, portable))
    return Outcome(*jax_callback.sharded_like(inputs.x, out, inputs))


def _features(task: PieceTask, x: Array) -> Features:
    return pieces.features_of(task, jax_callback.dtype_of(x))


def _shapes(x: Array, *others: object, call: _Call) -> list[object]:
    status = (unstable.jax_shape(x.shape[:1], np.dtype(kind)) for kind in (np.int32, bool))
    return [unstable.jax_shape(x.shape, x.dtype), *status]


def _mapped(
    arrays: Sequence[jax.Array], axes: Sequence[int | None], *, call: _Call
) -> tuple[_Arrays, list[int]]:
    """If the spectra alone are mapped, and share all else, they make one batch."""
    (x, *others), inputs = arrays, call.inputs(arrays)
    are_shared = all(table is None or table.shape[0] == 1 for table in inputs[2:4])
    if axes[0] is None or any(axis is not None for axis in axes[1:]) or not are_shared:
        return jax.vmap(call.without_kernel, tuple(axes))(*arrays), [0] * 3
    x = jnp.moveaxis(x, axes[0], 0)
    out = _primitive.bind(x.reshape(-1, x.shape[2]), *others, call=call)
    return tuple(array.reshape(*x.shape[:2], *array.shape[1:]) for array in out), [0] * 3


def _program(platform: str | None, given: Sequence[object], call: _Call) -> jax_callback.Program:
    x, kernels = call.inputs(given).x, None
    if platform is not None and platform != "cpu":
        kernels = jax_callback.kernels_on(platform, _features(call.task, x), x)

    def program(*arrays: Array) -> Sequence[Array]:
        if not kernels:
            return call.without_kernel(*arrays)
        rows, room = max(pieces.scratch_shape(*kernel, call.task, x.shape) for kernel in kernels)
        shapes = _shapes(*arrays, call=call)
        shapes += [unstable.jax_shape((rows, room), x.dtype)] * (rows > 0)
        return unstable.jax_buffer_callback(functools.partial(_on_gpu, call), shapes)(*arrays)[:3]

    return program


def _on_gpu(
    call: _Call, context: jax_callback.ExecutionContext, out: Sequence[Array], *arrays: Array
) -> None:
    inputs = call.inputs(arrays)
    launcher = buffers.launcher(_features(call.task, inputs.x), context.stream, inputs.x)
    is_wide, scratch = inputs.places.dtype == np.float64, out[3] if out[3:] else None
    pieces.fit(launcher, inputs, call.task, call.options, Outcome(*out[:3]), scratch, is_wide)


_primitive = jax_callback.new_primitive("spbc_xp_pieces", _shapes, _mapped, _program)
