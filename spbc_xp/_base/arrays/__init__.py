"""The few facts about an array that the Array API does not give."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, TypeGuard, TypeVar, cast

import array_api_compat
import numpy as np

from .. import unstable
from ..protocols import Array, Device, Namespace

if TYPE_CHECKING:
    import cupy
    import jax
    import torch

_NUMPY = cast(Namespace, np)
_Anything = TypeVar("_Anything")


def is_numpy(x: object) -> TypeGuard[np.ndarray]:
    # Under torch.compile an array can claim to be both.
    return type(x) is np.ndarray or (isinstance(x, np.ndarray) and not is_torch(x))


def is_torch(x: object) -> TypeGuard[torch.Tensor]:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(x, torch.Tensor)


def is_jax(x: object) -> TypeGuard[jax.Array]:
    jax = sys.modules.get("jax")
    if jax is None or x is None or isinstance(x, (np.ndarray, float)):
        return False
    return not is_torch(x) and isinstance(x, jax.Array)


def is_cupy(x: object) -> TypeGuard[cupy.ndarray]:
    cupy = sys.modules.get("cupy")
    return cupy is not None and isinstance(x, cupy.ndarray)


def is_array(x: object) -> TypeGuard[Array]:
    return is_torch(x) or is_cupy(x) or hasattr(x, "__array_namespace__")


def namespace(x: object) -> Namespace:
    if type(x) is np.ndarray:  # first, since a call on one spectrum asks a dozen times
        return _NUMPY
    if is_torch(x):
        # array_namespace traces under torch.compile too, but with warnings.
        import array_api_compat.torch as torch_namespace

        return cast(Namespace, torch_namespace)
    if isinstance(x, (np.ndarray, np.generic)):
        return _NUMPY
    return cast(Namespace, array_api_compat.array_namespace(x))


def device(x: Array) -> Device:
    """Where to create arrays that will meet `x`."""
    # JAX moves uncommitted arrays itself, and the sharding of x suits no other shape.
    return None if is_jax(x) else x.device


def is_traced(x: object) -> bool:
    """Whether a compiler or function transform is recording the operations on `x`."""
    if is_torch(x):
        import torch

        return (
            torch.compiler.is_compiling()
            or type(x) not in (torch.Tensor, torch.nn.Parameter)
            or sys.modules["torch"].jit.is_tracing()
            or unstable.torch_is_transforming()
        )
    return is_jax(x) and unstable.is_jax_tracer(x)


def is_compiling(x: object) -> bool:
    """Whether torch's compiler is at work, under which even NumPy arrays cannot be read."""
    return is_torch(x) and bool(sys.modules["torch"].compiler.is_compiling())


def is_readable(x: Array) -> bool:
    """Whether Python can look at the values without waiting for a device or breaking a trace."""
    if is_numpy(x) or isinstance(x, np.generic):
        return True
    if is_traced(x) or is_cupy(x):
        return False
    if is_torch(x):
        return bool(x.device.type == "cpu")
    if is_jax(x):
        return all(place.platform == "cpu" for place in x.devices())
    return bool(x.device == namespace(x).__array_namespace_info__().default_device())


def runs_on_host(x: Array) -> bool:
    """A JAX tracer has no device yet, so for one this answers for JAX's default backend."""
    if is_jax(x) and is_traced(x):
        return bool(sys.modules["jax"].default_backend() == "cpu")
    return is_readable(x)


def any_if_readable(flags: Array) -> bool:
    """True if a flag is set. False also where looking would wait for a device or break a trace."""
    if is_numpy(flags):
        return bool(np.count_nonzero(flags))
    if not is_readable(flags):
        return False
    found = namespace(flags).any(flags)  # which inside JAX's jit is traced, even if they are not
    return is_readable(found) and bool(found)


def may_be_any(flags: Array) -> bool:
    """True if a flag is set, and also where they cannot be read for free."""
    return not is_readable(flags) or any_if_readable(flags)


def needs_derivative_rules(*arrays: Array | None) -> bool:
    """Whether a kernel must be reached through an operator that torch or JAX understands."""
    for x in arrays:
        if x is None or type(x) is np.ndarray:
            continue
        if is_jax(x):
            return True
        if is_torch(x):
            import torch

            if is_traced(x) or (x.requires_grad and torch.is_grad_enabled()):
                return True
    return False


def may_be_differentiated(*arrays: Array | None) -> bool:
    """The same, but not for JAX arrays that are outside any transform."""
    return needs_derivative_rules(*[x for x in arrays if not is_jax(x) or is_traced(x)])


def records_derivatives(*tensors: Array | None) -> bool:
    """Whether torch may ask for a derivative by one of these, now or of a program that it saves."""
    import torch

    is_saved = torch.compiler.is_exporting() or sys.modules["torch"].jit.is_tracing()
    if is_saved or unstable.torch_is_transforming():
        return True
    return torch.is_grad_enabled() and any(is_torch(x) and x.requires_grad for x in tensors)


def stop_gradient(x: _Anything) -> _Anything:
    if is_torch(x):
        return cast(_Anything, x.detach())
    return cast(_Anything, sys.modules["jax"].lax.stop_gradient(x)) if is_jax(x) else x


def derivative_only(value: Array) -> Array:
    """Zero, with the derivative of `value`."""
    return value - stop_gradient(value)


@contextlib.contextmanager
def recording_gradients(x: object) -> Iterator[None]:
    """For a value that is kept, and so must not depend on the mode that torch is in just now."""
    if not is_torch(x):
        yield
        return
    torch = sys.modules["torch"]
    with torch.inference_mode(False), torch.enable_grad():
        yield


def quietly(x: Array) -> contextlib.AbstractContextManager[object]:
    """Silence NumPy's warnings about NaN, which would come before our clearer message."""
    return contextlib.nullcontext() if is_torch(x) else np.errstate(all="ignore")


def has_float64(x: Array) -> bool:
    if is_torch(x):
        return bool(x.device.type != "mps")
    if isinstance(x, np.ndarray) or is_cupy(x):
        return True
    return "float64" in namespace(x).__array_namespace_info__().dtypes(device=device(x))


def allowing_float64(x: object) -> contextlib.AbstractContextManager[object]:
    """JAX has float64 only on request. The request holds for this thread alone."""
    if is_jax(x) and not is_traced(x):
        return cast(
            "contextlib.AbstractContextManager[object]", sys.modules["jax"].enable_x64(True)
        )
    return contextlib.nullcontext()


def widened(x: Array) -> Array:
    """In float64, where the device has it."""
    xp = namespace(x)
    return xp.astype(x, xp.float64, copy=False) if has_float64(x) else x


def to_numpy(x: object) -> np.ndarray:
    """Copy to the host. For files, plots and messages, never inside a solve."""
    if is_torch(x):
        tensor = x.detach().cpu()
        return (tensor.float() if x.dtype == sys.modules["torch"].bfloat16 else tensor).numpy()
    if is_cupy(x):
        return np.asarray(x.get())
    if is_array(x) and not is_jax(x) and namespace(x) is not _NUMPY:
        host = namespace(x).__array_namespace_info__().default_device()
        return np.from_dlpack(namespace(x).asarray(x, device=host))  # type: ignore[arg-type]
    return np.asarray(x)
