"""The few facts about an array that the Array API does not give."""

from __future__ import annotations

import contextlib
import sys
from typing import Any, TypeAlias

import array_api_compat
import numpy as np

Array: TypeAlias = Any
Namespace: TypeAlias = Any


def is_torch(x: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(x, torch.Tensor)


def is_jax(x: object) -> bool:
    jax = sys.modules.get("jax")
    return jax is not None and not is_torch(x) and isinstance(x, jax.Array)


def is_cupy(x: object) -> bool:
    return type(x).__module__.partition(".")[0] == "cupy"


def is_array(x: object) -> bool:
    return is_torch(x) or is_cupy(x) or hasattr(x, "__array_namespace__")


def namespace(x: Array) -> Namespace:
    if is_torch(x):
        # array_namespace traces under torch.compile too, but with warnings.
        import array_api_compat.torch as torch_namespace

        return torch_namespace
    if isinstance(x, (np.ndarray, np.generic)):
        return np
    return array_api_compat.array_namespace(x)


def device(x: Array) -> Any:
    """Where to create arrays that will meet `x`."""
    # JAX moves uncommitted arrays itself, and the sharding of x suits no other shape.
    return None if is_jax(x) else x.device


def is_traced(x: Array) -> bool:
    """Whether a compiler or function transform is recording the operations on `x`."""
    if is_torch(x):
        import torch

        return (
            torch.compiler.is_compiling()
            or torch._C._are_functorch_transforms_active()
            or type(x) not in (torch.Tensor, torch.nn.Parameter)
            or torch._C._is_tracing()
            or torch.autograd.forward_ad._current_level >= 0
        )
    return is_jax(x) and isinstance(x, sys.modules["jax"].core.Tracer)


def is_readable(x: Array) -> bool:
    """Whether Python can look at the values without waiting for a device or breaking a trace."""
    if is_traced(x) or is_cupy(x):
        return False
    if is_torch(x):
        return bool(x.device.type == "cpu")
    if is_jax(x):
        return all(place.platform == "cpu" for place in x.devices())
    return bool(x.device == namespace(x).__array_namespace_info__().default_device())


def seen_any(flags: Array) -> bool:
    """True if a flag is set and can be read for free."""
    found = namespace(flags).any(flags)
    return is_readable(found) and bool(found)


def needs_derivative_rules(*arrays: Array | None) -> bool:
    """Whether a kernel must be reached through an operator that torch or JAX understands."""
    for x in arrays:
        if is_jax(x):
            return True
        if x is not None and is_torch(x):
            import torch

            if is_traced(x) or (x.requires_grad and torch.is_grad_enabled()):
                return True
    return False


def stop_gradient(x: Array) -> Array:
    if is_torch(x):
        return x.detach()
    return sys.modules["jax"].lax.stop_gradient(x) if is_jax(x) else x


def matmul(a: Array, b: Array) -> Array:
    """`a @ b`, shielded from torch's autocast and from JAX's default of TF32."""
    if is_jax(a):
        return namespace(a).matmul(a, b, precision="highest")
    with without_autocast(a):
        return a @ b


def without_autocast(x: Array) -> contextlib.AbstractContextManager[Any]:
    if is_torch(x) and x.device.type != "meta":
        import torch

        return torch.autocast(x.device.type, enabled=False)
    return contextlib.nullcontext()


def quietly(x: Array) -> contextlib.AbstractContextManager[Any]:
    """Silence NumPy's warnings about NaN, which would come before our clearer message."""
    return contextlib.nullcontext() if is_torch(x) else np.errstate(all="ignore")


def has_float64(x: Array) -> bool:
    if is_torch(x):
        return bool(x.device.type != "mps")
    if isinstance(x, np.ndarray) or is_cupy(x):
        return True
    return "float64" in namespace(x).__array_namespace_info__().dtypes(device=device(x))


def widened(x: Array) -> Array:
    """In float64, where the device has it."""
    xp = namespace(x)
    return xp.astype(x, xp.float64, copy=False) if has_float64(x) else x


def to_numpy(x: Array) -> Array:
    """Copy to the host. For files, plots and messages, never inside a solve."""
    if is_torch(x):
        x = x.detach().cpu()
        return (x.float() if x.dtype == namespace(x).bfloat16 else x).numpy()
    if is_cupy(x):
        return x.get()
    if is_array(x) and not is_jax(x) and namespace(x) is not np:
        host = namespace(x).__array_namespace_info__().default_device()
        return np.from_dlpack(x.to_device(host))
    return np.asarray(x)


def move_to(value: Array, like: Array, dtype: Any = None) -> Array:
    """`value` in the library and on the device of `like`, keeping gradients within a library."""
    xp = namespace(like)
    dtype = like.dtype if dtype is None else dtype
    if is_torch(like):
        if is_torch(value):
            return value.to(device=like.device, dtype=dtype)
        if is_traced(like):
            return xp.as_tensor(value, dtype=dtype, device=like.device)
    if not is_array(value) or namespace(value) is not xp:
        # A copy, since torch refuses read-only and reversed NumPy arrays.
        host = to_numpy(value)
        value = np.array(host, dtype=bool if host.dtype == bool else np.float64, order="C")
    elif not is_jax(value) and not is_cupy(value):
        value = xp.astype(value, dtype, copy=False)
    if is_cupy(like):
        with like.device:
            return xp.asarray(value, dtype=dtype)
    return xp.asarray(value, dtype=dtype, device=device(like))


def arange(count: int, like: Array) -> Array:
    return namespace(like).arange(count, dtype=like.dtype, device=device(like))


def eye(size: int, like: Array) -> Array:
    return namespace(like).eye(size, dtype=like.dtype, device=device(like))


def zeros(shape: tuple[int, ...], like: Array) -> Array:
    return namespace(like).zeros(shape, dtype=like.dtype, device=device(like))
