"""Warnings, refusals and results that must work while torch or JAX traces a program."""

from __future__ import annotations

import sys

from .._base.arrays import (
    is_compiling,
    is_jax,
    is_torch,
    is_traced,
    needs_derivative_rules,
    records_derivatives,
)
from .._base.frameworks import onnx_export, pytrees
from .._base.messages import BaselineWarning, warn
from .._base.protocols import Array


def first_order_only(value: Array, inputs: tuple[Array | None, ...], refusal: str) -> Array:
    """`value`, whose derivative raises if it is differentiated by any of the `inputs`."""
    present = [array for array in inputs if array is not None]
    if not needs_derivative_rules(*present) or onnx_export.is_exporting(value):
        return value
    if is_jax(value):
        from . import jax_rules

        return jax_rules.first_order_only(value, present, refusal)
    if not records_derivatives(*present):
        return value
    from . import torch_first_order

    return torch_first_order.first_order_only(value, present, refusal)


def warn_even_if_traced(
    message: str, like: Array, category: type[BaselineWarning] = BaselineWarning
) -> None:
    """For a warning that needs no values."""
    if is_compiling(like):
        from .._base.frameworks.torch_compiling import warn_while_compiling

        warn_while_compiling(message, category)
    else:
        warn(message, category)


def warning_if_differentiated(array: Array, message: str) -> Array:
    """`array`, which must be used in place of the given one: JAX decides only later."""
    if is_jax(array) and is_traced(array):
        from . import jax_rules

        return jax_rules.watched(array, message)
    if is_torch(array) and array.requires_grad and sys.modules["torch"].is_grad_enabled():
        warn_even_if_traced(message, array)
    return array


def make_pytree(cls: type, like: Array) -> None:
    """Register a dataclass that holds arrays like this one."""
    if not is_torch(like):
        if sys.modules.get("jax") is not None:
            pytrees.register_with_jax(cls)
    elif is_compiling(like):
        from .._base.frameworks.torch_compiling import register_while_compiling

        register_while_compiling(cls)
    else:
        pytrees.register_with_torch(cls)
