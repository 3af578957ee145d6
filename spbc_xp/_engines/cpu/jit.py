"""Compiling a kernel once for each variant, and keeping it on disk."""

from __future__ import annotations

import functools
import hashlib
import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.extending import register_jitable

from ..._base import unstable
from ..._base.messages import announce_compilation
from ..._base.protocols import Array
from ..._mathematics import polynomial, reweighting, rules, shooting, step, windows
from .threads import holding_ctrl_c

Function = TypeVar("Function", bound=Callable[..., object])
Kernel: TypeAlias = Callable[..., None]
Context: TypeAlias = Any  # Numba's typing and target contexts have no public type
Emitter: TypeAlias = Callable[..., ir.Value]
#: What an intrinsic returns: its signature, and what writes its code.
Definition: TypeAlias = tuple[object, Emitter] | None

#: Where registers are narrower still, LLVM takes two for one.
REGISTER_BYTES = 64 if "+avx512f" in unstable.numba_cpu_features() else 32
INT32 = ir.IntType(32)
_OPTIONS = {"error_model": "numpy", **unstable.NUMBA_OPTIONS}
_INLINED, _TRACED = (polynomial, windows, reweighting), (step, shooting, rules)


def shuffle(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, picks: Sequence[int]) -> ir.Value:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(INT32, len(picks)), list(picks)))


def call_llvm(builder: ir.IRBuilder, name: str, result: ir.Type, *args: ir.Value) -> ir.Value:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    function = builder.module.globals.get(name) or ir.Function(builder.module, kind, name)
    return builder.call(function, args)


def inlined(function: Function) -> Function:
    """Let kernels call `function`. It stays a plain function, so that cache keys are stable."""
    register_jitable(forceinline=True, **_OPTIONS)(function)
    return function


@functools.cache
def _inline_the_mathematics() -> None:
    for module in _INLINED:
        for _, function in inspect.getmembers(module, inspect.isfunction):
            if function.__module__ == module.__name__:
                inlined(function)


def array_type(dtype: str, ndim: int = 1, readonly: bool = False) -> numba.types.Array:
    return numba.types.Array(getattr(numba.types, dtype), ndim, "C", readonly=readonly)


def record_type(cls: type, *fields: numba.types.Type) -> numba.types.Type:
    """The type of a named tuple."""
    return numba.types.BaseTuple.from_types(fields, cls)


def plain(array: Array | None, dtype: str, ndim: int = 3) -> np.ndarray:
    """As a kernel must have it, since a kernel checks nothing. None becomes an empty array."""
    if array is None:
        return nothing(dtype, ndim)
    values = np.ascontiguousarray(array, dtype)
    return values if values.flags.aligned else values.copy()


@functools.cache
def nothing(dtype: str, ndim: int) -> np.ndarray:
    return np.empty((0,) * ndim, dtype)


@holding_ctrl_c()  # which LLVM's callbacks into Python would swallow
def compile_kernel(function: Kernel, arguments: tuple[object, ...], *variant: object) -> Kernel:
    """The result checks no types, which saves much of the time of a small call."""
    _inline_the_mathematics()
    # Numba watches one source file only, and lets variants of one name race for one index.
    name = function.__name__, *variant, REGISTER_BYTES, _digest()
    function.__qualname__ = "_".join(map(str, name))
    signature = numba.types.void(*arguments)
    try:
        dispatcher = numba.njit(nogil=True, cache=True, **_OPTIONS)(function)
        entry = _CacheEntry(Path(dispatcher.stats.cache_path), function.__qualname__)
        if not entry.is_sound():
            entry.discard()
            announce_compilation()
        dispatcher.compile(signature)
        if dispatcher.stats.cache_misses:
            entry.seal()
    except (RuntimeError, OSError):  # no folder is writable, or the disk is full
        dispatcher = numba.njit(signature, nogil=True, **_OPTIONS)(function)
    return cast(Kernel, dispatcher.get_overload(signature))


@functools.cache
def _digest() -> str:
    files = sorted(Path(__file__).parent.rglob("*.py"))
    files += [Path(inspect.getfile(module)) for module in (*_INLINED, *_TRACED)]
    sources = b"".join(file.read_bytes() for file in files)
    return hashlib.sha256(sources).hexdigest()[:8]


class _CacheEntry:
    """A checksum of one kernel's files. Numba has none, and would run damaged machine code.

    If two processes race here, one of them merely compiles again.
    """

    def __init__(self, folder: Path, name: str) -> None:
        self._folder, self._pattern = folder, f"*.{name}-*.nb[ic]"
        self._seal = folder / f"{name}.sha256"

    def is_sound(self) -> bool:
        try:
            return self._seal.read_bytes() == self._checksum()
        except OSError:
            return False

    def discard(self) -> None:
        for file in self._folder.glob(self._pattern):
            file.unlink(missing_ok=True)

    def seal(self) -> None:
        self._seal.write_bytes(self._checksum())

    def _checksum(self) -> bytes:
        contents = (file.read_bytes() for file in sorted(self._folder.glob(self._pattern)))
        return hashlib.sha256(b"".join(contents)).hexdigest().encode()
