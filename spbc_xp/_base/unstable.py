"""The private and experimental names of torch, JAX and Numba that the package uses.

When a new version of one of those breaks something, look here first.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, cast

from .protocols import Array

if TYPE_CHECKING:
    from jax.interpreters.mlir import LoweringRuleContext

#: Our kernels allocate nothing, so counting references is pure overhead. Nothing calls them from C,
#: and a wrapper is one more copy to compile.
NUMBA_OPTIONS = {"_nrt": False, "no_cfunc_wrapper": True}


def torch_is_transforming() -> bool:
    """Whether torch.func, or differentiation in forward mode, is at work."""
    import torch

    forward_mode = torch.autograd.forward_ad._current_level >= 0
    return forward_mode or torch._C._are_functorch_transforms_active()


def register_torch_pytree(
    cls: type,
    split: Callable[[object], tuple[list[object], tuple[tuple[str, ...], object]]],
    join: Callable[..., object],
    **serialisation: Any,
) -> None:
    """The first entry of the layout that `split` returns names the children."""
    from torch.utils import _pytree

    def split_with_keys(value: object) -> tuple[list[Any], object]:
        children, layout = split(value)
        return list(zip(map(_pytree.GetAttrKey, layout[0]), children, strict=True)), layout

    _pytree.register_pytree_node(
        cls, split, join, flatten_with_keys_fn=split_with_keys, **serialisation
    )


def torch_while_loop(*arguments: object) -> Sequence[Any]:
    """The operator behind `torch.while_loop`, which itself makes every size symbolic."""
    import torch

    return cast(Sequence[Any], torch.ops.higher_order.while_loop(*arguments))


def jax_varying_axes(array: object) -> frozenset[str]:
    """The axes of an enclosing shard_map along which `array` differs."""
    import jax

    return frozenset(jax.typeof(array).manual_axis_type.varying)


def is_jax_tracer(array: object) -> bool:
    import jax

    return isinstance(array, jax.core.Tracer)


def jax_shape(shape: tuple[int, ...], dtype: object) -> object:
    """The type of a primitive's result."""
    import jax

    return jax.core.ShapedArray(shape, dtype)


def jax_buffer_callback(
    function: Callable[..., None], shapes: object
) -> Callable[..., Sequence[Array]]:
    from jax.experimental.buffer_callback import buffer_callback

    return cast(Callable[..., Sequence[Array]], buffer_callback(function, shapes))


def jax_is_exporting(lowering: LoweringRuleContext) -> bool:
    return bool(lowering.module_context.lowering_parameters.for_export)


def numba_cpu_features() -> str:
    """What Numba compiles for, in LLVM's spelling, such as "+avx2,-avx512f"."""
    from numba.core import codegen, config

    return str(
        codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
    )
