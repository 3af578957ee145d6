"""The arithmetic of the kernels."""

from __future__ import annotations

from .._base.arrays import namespace
from .._base.protocols import Array

#: Longer spectra are solved in float64, because the recursion's rounding grows with their length.
FLOAT32_MAX_CHANNELS = 8192
#: The matrix is rescaled past this size. That is rare at the usual lam, and leaves room for a step
#: at the smallest.
SIZE_LIMITS = {"float32": 2.0**16, "float64": 2.0**100}
#: For a largest weight of 1. Past this a baseline follows its spectrum to rounding, and the
#: transfer matrices of a scan underflow.
FLEXIBILITY_LIMITS = {"float32": 1e12, "float64": 1e100}


def stored_dtype(x: Array) -> str:
    return "float32" if x.dtype == namespace(x).float32 else "float64"


def kernel_dtypes(x: Array) -> tuple[str, str]:
    """The dtype that a kernel stores, and the one that it computes in."""
    stored = stored_dtype(x)
    return stored, stored if x.shape[-1] <= FLOAT32_MAX_CHANNELS else "float64"
