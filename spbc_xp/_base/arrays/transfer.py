"""Bringing arguments to the library and the device of the spectra, and keeping constants there."""

from __future__ import annotations

import contextlib
import math
import sys
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from typing import TYPE_CHECKING, cast

import numpy as np

from ..protocols import Array, DType
from . import (
    device,
    devices,
    is_array,
    is_compiling,
    is_cupy,
    is_jax,
    is_numpy,
    is_torch,
    is_traced,
    namespace,
    to_numpy,
)

if TYPE_CHECKING:
    import torch

#: A GPU keeps its copy of a host array up to this size, such as an axis. Later calls then copy
#: nothing, and so can be captured in a graph.
_MOST_VALUES_KEPT = 2**14


def move_to(value: object, like: Array, dtype: DType = None) -> Array:
    """`value` in the library and on the device of `like`, keeping gradients within a library."""
    xp = namespace(like)
    dtype = like.dtype if dtype is None else dtype
    if is_torch(like) and is_traced(like):
        tensor = sys.modules["torch"].as_tensor(into_trace(value, like, dtype), dtype=dtype)
        return cast(Array, tensor.to(like.device))
    if is_torch(like) and is_torch(value):
        is_constant = not (value.requires_grad or is_traced(value))
        if not (is_constant and value.is_cpu and devices.is_on_gpu(like)):
            return _tensor_to(value, like, dtype)
    elif is_array(value) and namespace(value) is xp:
        if is_cupy(like):
            with devices.device_of(like):
                return xp.asarray(value, dtype=dtype)
        value = value if is_jax(value) else xp.astype(value, dtype, copy=False)
        return xp.asarray(value, dtype=dtype, device=device(like))
    # A copy, since torch refuses read-only and reversed NumPy arrays.
    host = to_numpy(value)
    host = np.array(host, dtype=bool if host.dtype == bool else np.float64, order="C")
    if not devices.is_on_gpu(like):
        return xp.asarray(host, dtype=dtype, device=device(like))
    if host.size > _MOST_VALUES_KEPT:
        return _upload(host, like, dtype)
    return constant(_upload_bytes, like, host.tobytes(), host.dtype.str, host.shape, dtype)


def _upload_bytes(
    like: Array, data: bytes, kind: str, shape: tuple[int, ...], dtype: DType
) -> Array:
    return _upload(np.frombuffer(bytearray(data), kind).reshape(shape), like, dtype)


def _upload(host: np.ndarray, like: Array, dtype: DType) -> Array:
    if devices.is_capturing(like):
        raise RuntimeError(
            f"an argument of shape {host.shape} is on the host, and a CUDA graph cannot record "
            f"its copy: move it to the GPU or, if it has at most {_MOST_VALUES_KEPT} values, make "
            "the same call once before the capture"
        )
    if is_torch(like):
        return _tensor_to(sys.modules["torch"].from_numpy(host), like, dtype)
    with devices.device_of(like):
        return namespace(like).asarray(host, dtype=dtype)


def _tensor_to(tensor: torch.Tensor, like: torch.Tensor, dtype: DType) -> Array:
    kind = cast("torch.dtype", dtype)
    if not tensor.is_cpu:
        return tensor.to(like.device).to(kind)
    if not like.is_cuda or is_traced(tensor):
        return tensor.to(kind).to(like.device)  # in this order, since MPS has no float64
    # Only a copy from pinned memory leaves the host free to go on.
    pinned = sys.modules["torch"].empty(tensor.shape, dtype=kind, device="cpu", pin_memory=True)
    return cast(Array, pinned.copy_(tensor).to(like.device, non_blocking=True))


def as_indices(value: object, like: Array) -> Array:
    """Whole numbers beside `like`, of the type that its library indexes with."""
    return move_to(value, like, namespace(like).arange(0, device=device(like)).dtype)


def taken(x: Array, indices: object, axis: int) -> Array:
    """`take`, by indices from anywhere."""
    return namespace(x).take(x, as_indices(indices, x), axis=axis)


def into_trace(value: object, like: Array, dtype: DType = None) -> object:
    """While torch traces `like`, lists and NumPy arrays must become tensors before any use."""
    if is_torch(like) and is_traced(like) and not is_torch(value):
        # torch refuses reversed NumPy arrays.
        plain = value.copy() if not is_compiling(like) and is_numpy(value) else value
        return sys.modules["torch"].as_tensor(plain, dtype=dtype)
    return value


MAX_ENTRIES = 128
MAX_VALUES = 8_000_000

_entries: OrderedDict[tuple[Hashable, int], Array] = OrderedDict()
#: A CUDA graph holds bare addresses, so these are never freed.
_used_by_graphs: dict[Hashable, Array] = {}
# Never waited for, so a fork that copies it while held cannot hang the child.
_lock = threading.Lock()
_may_keep = ContextVar("may_keep", default=True)


@contextlib.contextmanager
def keeping_no_constants() -> Iterator[None]:
    """For a torch operator. In a compiled CUDA graph, nothing but its results may outlive it."""
    token = _may_keep.set(False)
    try:
        yield
    finally:
        _may_keep.reset(token)


def constant(build: Callable[..., Array], like: Array, *args: Hashable) -> Array:
    """`build(like, *args)`, which may use only the library, device and dtype of `like`."""
    # XLA folds constants into the program, and a tracer must not outlive its trace.
    if is_jax(like) or is_traced(like):
        return build(like, *args)
    in_inference = is_torch(like) and sys.modules["torch"].is_inference_mode_enabled()
    what = (build, args, type(like), str(like.device), str(like.dtype), in_inference)
    if devices.is_capturing(like):
        value = _for_graph(what)
        # One that is built now has no values until the graph runs, so it is not kept.
        return build(like, *args) if value is None else value
    # A constant is valid only on the stream that fills it.
    key = what, devices.current_stream(like)
    value = known = _entries.get(key)
    if value is None:
        value = build(like, *args)
        if devices.is_on_gpu(like) and not _may_keep.get():
            return value
    if _lock.acquire(blocking=False):
        try:
            _entries[key] = value
            _entries.move_to_end(key)
            while len(_entries) > MAX_ENTRIES or (known is None and _values_held() > MAX_VALUES):
                _entries.popitem(last=False)
        finally:
            _lock.release()
    return value


def _values_held() -> int:
    return sum(math.prod(value.shape) for value in _entries.values())


def _for_graph(what: Hashable) -> Array | None:
    """From any stream, since a capture begins on an idle device."""
    if what not in _used_by_graphs:
        for (other, _), value in _entries.copy().items():
            if other == what:
                _used_by_graphs.setdefault(what, value)
    return _used_by_graphs.get(what)
