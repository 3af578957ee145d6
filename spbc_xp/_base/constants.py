"""A bounded cache of the arrays that depend only on sizes, kept per device and dtype."""

from __future__ import annotations

import math
import sys
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable

from .arrays import is_cupy, is_jax, is_torch, is_traced
from .protocols import Array

MAX_ENTRIES = 128
MAX_VALUES = 8_000_000

_entries: OrderedDict[object, Array] = OrderedDict()
# Never waited for, so a fork that copies it while held cannot hang the child.
_lock = threading.Lock()


def constant(build: Callable[..., Array], like: Array, *args: Hashable) -> Array:
    """`build(like, *args)`, which may use only the library, device and dtype of `like`."""
    # XLA folds constants into the program, and a tracer must not outlive its trace.
    if is_jax(like) or is_traced(like):
        return build(like, *args)
    key = (build, args, type(like), str(like.device), str(like.dtype), _context(like))
    value = _entries.get(key)
    if value is None:
        value = build(like, *args)
    if _lock.acquire(blocking=False):
        try:
            _entries[key] = value
            _entries.move_to_end(key)
            while len(_entries) > MAX_ENTRIES or _values_held() > MAX_VALUES:
                _entries.popitem(last=False)
        finally:
            _lock.release()
    return value


def _values_held() -> int:
    return sum(math.prod(value.shape) for value in _entries.values())


def _context(like: Array) -> Hashable:
    """A constant is valid only on the stream that fills it, and in its autograd mode."""
    if is_torch(like):
        torch = sys.modules["torch"]
        stream = torch.cuda.current_stream(like.device).cuda_stream if like.is_cuda else None
        return stream, torch.is_inference_mode_enabled()
    return int(sys.modules["cupy"].cuda.get_current_stream().ptr) if is_cupy(like) else None
