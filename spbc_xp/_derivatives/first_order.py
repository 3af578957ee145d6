"""Refusing a second derivative where only the first is right."""

from __future__ import annotations

from .._base import onnx_export
from .._base.arrays import is_jax, needs_derivative_rules, records_derivatives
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
