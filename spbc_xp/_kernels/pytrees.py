"""Making dataclasses pytrees in JAX and torch, without importing either."""

from __future__ import annotations

import dataclasses
import sys
from typing import Any, TypeVar

from .._base.arrays import Array, is_torch

Node = TypeVar("Node", bound=type)

STATIC = {"static": True}
NODES: list[type] = []


def node(cls: Node) -> Node:
    """Fields are children, unless they are None or their metadata is `STATIC`."""
    NODES.append(cls)
    return cls


def split(value: Any) -> tuple[list[Any], Any]:
    fields = [
        (f.name, f.metadata == STATIC, getattr(value, f.name)) for f in dataclasses.fields(value)
    ]
    fixed = tuple((name, item) for name, static, item in fields if static or item is None)
    names = tuple(name for name, _, _ in fields if name not in dict(fixed))
    return [getattr(value, name) for name in names], (names, fixed)


def join(cls: type, layout: Any, children: Any) -> Any:
    return cls(**dict(zip(layout[0], children, strict=True)), **dict(layout[1]))


def register_for(x: Array) -> None:
    """By an import: it runs once even among threads, and torch.compile does not trace it."""
    if is_torch(x):
        from . import torch_pytrees  # noqa: F401
    elif sys.modules.get("jax") is not None:
        from . import jax_pytrees  # noqa: F401
