"""Every private name of torch, JAX, Numba, Dask and xarray that the package uses.

Any of them may vanish in a new version. Each then gives one warning, and a fallback takes over.
"""

from __future__ import annotations

import importlib
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, cast

from .messages import warn_once
from .protocols import Array

if TYPE_CHECKING:
    from jax.interpreters.mlir import LoweringRuleContext


def _report(name: str, consequence: str) -> None:
    warn_once(f"{name} is not in the installed version, so {consequence}: upgrade spbc_xp")


def torch_is_transforming(*tensors: object) -> bool:
    """Whether torch.func, or differentiation in forward mode, is at work."""
    import torch

    try:
        forward_mode = torch.autograd.forward_ad._current_level >= 0
        return forward_mode or torch._C._are_functorch_transforms_active()
    except AttributeError:
        if torch.compiler.is_compiling():
            return False
        _report("torch's record of active transforms", "each tensor is inspected, which is slower")
        return any(
            torch.func.debug_unwrap(x) is not x
            or torch.autograd.forward_ad.unpack_dual(x).tangent is not None
            for x in tensors
            if isinstance(x, torch.Tensor)
        )


def register_torch_pytree(
    cls: type,
    split: Callable[[object], tuple[list[object], tuple[tuple[str, ...], object]]],
    join: Callable[..., object],
    **serialisation: object,
) -> None:
    """The first entry of the layout that `split` returns names the children."""
    try:
        pytree = importlib.import_module("torch.utils._pytree")
        key = pytree.GetAttrKey

        def split_with_keys(value: object) -> object:
            children, layout = split(value)
            return list(zip(map(key, layout[0]), children, strict=True)), layout

        pytree.register_pytree_node(
            cls, split, join, flatten_with_keys_fn=split_with_keys, **serialisation
        )
    except (ImportError, AttributeError, TypeError):
        _report("torch.utils._pytree", "torch.func and torch.export can return only tensors")


def torch_while_loop() -> Callable[..., Sequence[Any]] | None:
    """The operator behind `torch.while_loop`, which itself makes every size symbolic."""
    import torch

    try:
        return cast("Callable[..., Sequence[Any]]", torch.ops.higher_order.while_loop)
    except AttributeError:
        _report("torch's while_loop operator", "only linear methods can be exported to ONNX")
        return None


def jax_varying_axes(array: object) -> frozenset[str]:
    """The axes of an enclosing shard_map along which `array` differs."""
    import jax

    try:
        return frozenset(jax.typeof(array).manual_axis_type.varying)
    except AttributeError:
        _report("JAX's manual_axis_type", "jax.shard_map needs check_vma=False")
        return frozenset()


def is_jax_tracer(array: object) -> bool:
    import jax

    try:
        return isinstance(array, jax.core.Tracer)
    except AttributeError:
        _report("jax.core.Tracer", "tracers are recognised by the name of their class")
        return any(cls.__name__ == "Tracer" for cls in type(array).__mro__)


def jax_shape(shape: tuple[int, ...], dtype: object) -> object:
    """The type of a primitive's result."""
    import jax

    try:
        return jax.core.ShapedArray(shape, dtype)
    except AttributeError:
        _report("jax.core.ShapedArray", "it is taken from an example")
        return type(jax.typeof(0.0))(shape, dtype)


def jax_buffer_callback() -> Callable[..., Callable[..., Sequence[Array]]] | None:
    try:
        module = importlib.import_module("jax.experimental.buffer_callback")
        return cast(Callable[..., Callable[..., Sequence[Array]]], module.buffer_callback)
    except (ImportError, AttributeError):
        _report("JAX's buffer_callback", "JAX arrays take the slower portable path")
        return None


def jax_is_exporting(lowering: LoweringRuleContext) -> bool:
    try:
        return bool(lowering.module_context.lowering_parameters.for_export)
    except AttributeError:
        _report("JAX's record of an export", 'jax.export needs engine="portable"')
        return False


def numba_without_reference_counts() -> dict[str, bool]:
    """Options for kernels that allocate nothing, where counting references is pure overhead."""
    return _numba_option("_nrt", False, "the CPU kernels are slower")


def numba_without_c_wrappers() -> dict[str, bool]:
    """Options for functions that nothing calls from C. A wrapper is one more copy to compile."""
    return _numba_option("no_cfunc_wrapper", True, "the CPU kernels take longer to compile")


def _numba_option(name: str, value: bool, consequence: str) -> dict[str, bool]:
    """Numba compiles nothing if it is given an option that it does not know."""
    try:
        if hasattr(importlib.import_module("numba.core.cpu").CPUTargetOptions, name):
            return {name: value}
    except (ImportError, AttributeError):
        pass
    _report(f"Numba's {name} option", consequence)
    return {}


def numba_cpu_features() -> str:
    """What Numba compiles for, in LLVM's spelling, such as "+avx2,-avx512f"."""
    try:
        chosen = importlib.import_module("numba").config.CPU_FEATURES
        if chosen is not None:
            return str(chosen)
        return str(importlib.import_module("numba.core.codegen").get_host_cpu_features())
    except (ImportError, AttributeError):
        _report("Numba's list of CPU features", "the CPU kernels use narrower vectors")
        return ""


def dask_store_behind(array: Any) -> object:
    """What `array` reads its chunks from, if it does nothing else, and takes no lock."""
    layers = array.dask.layers
    task = getattr(layers.get(array.name), "task", None)
    reader = getattr(getattr(task, "func", None), "__name__", "")
    if not reader.startswith("getter") or task.kwargs.get("lock"):  # type: ignore[union-attr]
        return None
    store = layers[array.name].indices[0][0]
    key = getattr(store, "key", store)
    store = layers[key][key] if isinstance(key, str) and key in layers else store
    return store if getattr(store, "shape", None) == array.shape else None


def array_behind_xarray(array: Any) -> Any:
    """What xarray's wrappers index in the end. Any other array is its own."""
    while type(array).__module__.startswith("xarray."):
        array = getattr(array, "array", getattr(array, "_array", None))
    return array
