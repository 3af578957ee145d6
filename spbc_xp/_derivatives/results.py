"""Letting results pass through the transforms of torch and JAX."""

from __future__ import annotations

import sys

from .._base import pytrees
from .._base.arrays import is_compiling, is_torch
from .._base.protocols import Array


def make_pytree(cls: type, like: Array) -> None:
    """Register a dataclass that holds arrays like this one."""
    if not is_torch(like):
        if sys.modules.get("jax") is not None:
            pytrees.register_with_jax(cls)
    elif is_compiling(like):
        from .._base.torch_compiling import register_while_compiling

        register_while_compiling(cls)
    else:
        pytrees.register_with_torch(cls)
