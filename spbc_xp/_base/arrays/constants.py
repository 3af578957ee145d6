"""A bounded cache of the arrays that depend only on sizes, kept per device and dtype."""

from __future__ import annotations

import math
import sys
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable

from ..protocols import Array
from . import devices, is_jax, is_torch, is_traced

MAX_ENTRIES = 128
MAX_VALUES = 8_000_000

_entries: OrderedDict[tuple[Hashable, int], Array] = OrderedDict()
#: A CUDA graph holds bare addresses, so these are never freed.
_used_by_graphs: dict[Hashable, Array] = {}
# Never waited for, so a fork that copies it while held cannot hang the child.
_lock = threading.Lock()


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
