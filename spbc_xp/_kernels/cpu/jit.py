"""Compiling a kernel once for each variant, and keeping it on disk."""

from __future__ import annotations

import functools
import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so reference counting would be pure overhead.
_OPTIONS = {"_nrt": False, "error_model": "numpy"}


def inlined(function: Function) -> Function:
    """Let kernels call `function`. It stays a plain function, so that cache keys are stable."""
    register_jitable(forceinline=True, **_OPTIONS)(function)
    return function


def reassociated(function: Function) -> Function:
    """Like `inlined`, for a loop whose sums may be reordered so that it vectorises."""
    register_jitable(fastmath={"reassoc", "contract"}, **_OPTIONS)(function)
    return function


def array_type(dtype: str, ndim: int = 1, readonly: bool = False) -> Any:
    return numba.types.Array(getattr(numba.types, dtype), ndim, "C", readonly=readonly)


def compile_kernel(
    function: Any, arguments: tuple[Any, ...], *variant: object, also: Any = None
) -> Any:
    """Compile `function`. `also` is a function from another file that it has inlined."""
    # Numba watches one source file only, and lets variants of one name race for one index.
    sources = (*Path(__file__).parent.glob("*.py"), Path(__file__).parent.parent / "contract.py")
    files = (*sorted(sources), *([Path(inspect.getfile(also))] if also else []))
    function.__qualname__ = "_".join(map(str, (function.__name__, *variant, _digest(files))))
    signature = numba.types.void(*arguments)
    try:
        return numba.njit(signature, nogil=True, cache=True, **_OPTIONS)(function)
    except (RuntimeError, OSError):  # no folder is writable
        return numba.njit(signature, nogil=True, **_OPTIONS)(function)


@functools.cache
def _digest(files: tuple[Path, ...]) -> str:
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:8]
