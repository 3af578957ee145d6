"""Making dataclasses pytrees in JAX and torch, without importing either.

Fields are children, unless they are None or their metadata is `STATIC`. One that is `DROPPED` comes
back from a transform with its default.
"""

from __future__ import annotations

import dataclasses
import functools
import json
import sys
import threading
from collections.abc import Iterable
from typing import TypeAlias

from .. import unstable

STATIC = {"static": True}
DROPPED = {"dropped": True}
#: The names of the children, and the other fields with their values.
Structure: TypeAlias = tuple[tuple[str, ...], tuple[tuple[str, object], ...]]

# Both libraries refuse to take a class twice, so two threads must not race to it.
_lock = threading.Lock()


def register_with_jax(cls: type) -> None:
    with _lock:
        _register_with_jax_once(cls)


def register_with_torch(cls: type) -> None:
    with _lock:
        _register_with_torch_once(cls)


@functools.cache
def _register_with_jax_once(cls: type) -> None:
    sys.modules["jax"].tree_util.register_pytree_node(cls, _split, functools.partial(_join, cls))


@functools.cache
def _register_with_torch_once(cls: type) -> None:
    unstable.register_torch_pytree(
        cls,
        _split,
        lambda children, structure: _join(cls, structure, children),
        serialized_type_name=f"spbc_xp.{cls.__name__}",
        to_dumpable_context=json.dumps,
        from_dumpable_context=lambda text: _as_tuples(json.loads(text)),
    )


def _split(value: object) -> tuple[list[object], Structure]:
    assert dataclasses.is_dataclass(value)
    kept = (f for f in dataclasses.fields(value) if f.metadata != DROPPED)
    fields = [(f.name, f.metadata == STATIC, getattr(value, f.name)) for f in kept]
    fixed = tuple((name, item) for name, static, item in fields if static or item is None)
    names = tuple(name for name, _, _ in fields if name not in dict(fixed))
    return [getattr(value, name) for name in names], (names, fixed)


def _join(cls: type, structure: Structure, children: Iterable[object]) -> object:
    return cls(**dict(zip(structure[0], children, strict=True)), **dict(structure[1]))


def _as_tuples(value: object) -> object:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value
