"""Warnings that need no values, and so can be given while torch or JAX traces."""

from __future__ import annotations

import sys

from .._base.arrays import is_compiling, is_jax, is_torch, is_traced
from .._base.messages import warn
from .._base.protocols import Array


def warn_even_if_traced(message: str, like: Array) -> None:
    if is_compiling(like):
        from .._base.torch_compiling import warn_while_compiling

        warn_while_compiling(message)
    else:
        warn(message)


def warning_if_differentiated(array: Array, message: str) -> Array:
    """`array`, which must be used in place of the given one: JAX decides only later."""
    if is_jax(array) and is_traced(array):
        from . import jax_rules

        return jax_rules.watched(array, message)
    if is_torch(array) and array.requires_grad and sys.modules["torch"].is_grad_enabled():
        warn_even_if_traced(message, array)
    return array
