"""Values that write LLVM instructions: SIMD vectors with a spectrum in each lane, and scalars.

As `XP`, this module is also what the mathematics sees. To a type checker each value is an `Array`.
Multiplications are fused here and not by the compiler, so that a formula gives the same bits in
every loop, lane and kernel.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import cast

from llvmlite import ir

from ...._base.protocols import Arithmetic, Array, Value
from .. import jit

XP = cast(Arithmetic, sys.modules[__name__])
WRITING: ContextVar[ir.IRBuilder] = ContextVar("WRITING")
WHOLE = ir.IntType(64)
FLOATS = {"float32": ir.FloatType(), "float64": ir.DoubleType()}
_INSTRUCTIONS = {
    "add": ("add", "fadd"),
    "sub": ("sub", "fsub"),
    "mul": ("mul", "fmul"),
    "truediv": ("", "fdiv"),
    "floordiv": ("udiv", ""),
    "mod": ("urem", ""),
    "and": ("and_", ""),
    "or": ("or_", ""),
}


def _element(kind: ir.Type) -> ir.Type:
    return kind.element if isinstance(kind, ir.VectorType) else kind


def _is_whole(kind: ir.Type) -> bool:
    return isinstance(_element(kind), ir.IntType)


def _arithmetic(name: str, is_reflected: bool = False) -> Callable[[_Symbol, Value], Array]:
    def method(self: _Symbol, other: Value) -> Array:
        pair = (other, self) if is_reflected else (self, other)
        return _combined(name, *cast(tuple[Value, Value], pair))

    return method


def _comparison(sign: str) -> Callable[[_Symbol, Value], Array]:
    def method(self: _Symbol, other: Value) -> Array:
        a, b = _alike(cast(Array, self), other)
        builder = WRITING.get()
        compare = builder.icmp_signed if _is_whole(a.type) else builder.fcmp_ordered
        return symbol(compare(sign, a, b))

    return method


class _Symbol:
    def __init__(self, value: ir.Value) -> None:
        self._value, self.kind = value, value.type

    def written(self) -> ir.Value:
        return self._value

    __add__, __radd__ = _arithmetic("add"), _arithmetic("add", True)
    __sub__, __rsub__ = _arithmetic("sub"), _arithmetic("sub", True)
    __mul__, __rmul__ = _arithmetic("mul"), _arithmetic("mul", True)
    __truediv__, __rtruediv__ = _arithmetic("truediv"), _arithmetic("truediv", True)
    __floordiv__, __mod__, __and__, __or__ = map(_arithmetic, ("floordiv", "mod", "and", "or"))
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    __eq__, __ne__ = _comparison("=="), _comparison("!=")  # type: ignore[assignment]

    def __neg__(self) -> Array:
        builder = WRITING.get()
        return symbol((builder.neg if _is_whole(self.kind) else builder.fneg)(self.written()))

    def __invert__(self) -> Array:
        return symbol(WRITING.get().not_(self.written()))

    def __bool__(self) -> bool:
        raise TypeError("this value is known only when the kernel runs: use `when` or `where`")


class _Product(_Symbol):
    """Not yet rounded, so that a sum can take it in one instruction."""

    def __init__(self, a: ir.Value, b: ir.Value) -> None:
        self.a, self.b, self.kind = a, b, a.type

    def written(self) -> ir.Value:
        return WRITING.get().fmul(self.a, self.b)


class _Fraction(_Symbol):
    """Not yet divided, so that 1/(1 + exp(u)) takes one division in all."""

    def __init__(self, above: Array, below: Array) -> None:
        self.above, self.below, self.kind = above, below, cast(_Symbol, below).kind

    def written(self) -> ir.Value:
        return written(self.above / self.below)


def symbol(value: ir.Value) -> Array:
    return cast(Array, _Symbol(value))


def written(value: Value, kind: ir.Type | None = None) -> ir.Value:
    """As LLVM's value, converted to `kind` and spread over its lanes."""
    if not isinstance(value, _Symbol):
        kind = kind or WHOLE
        number = int(value) if _is_whole(kind) else float(value)
        return kind([number] * kind.count if isinstance(kind, ir.VectorType) else number)
    builder, found = WRITING.get(), value.written()
    if kind is None or found.type == kind:
        return found
    if isinstance(kind, ir.VectorType) and not isinstance(found.type, ir.VectorType):
        first = builder.insert_element(kind(None), written(value, kind.element), jit.INT32(0))
        return shuffle(first, first, [0] * kind.count)
    if _is_whole(found.type):
        if not _is_whole(kind):
            return builder.sitofp(found, kind)
        is_wider = _element(kind).width > _element(found.type).width
        return (builder.zext if is_wider else builder.trunc)(found, kind)
    if _is_whole(kind):
        return builder.fptosi(found, kind)
    return (builder.fpext if _element(kind) == FLOATS["float64"] else builder.fptrunc)(found, kind)


def rounded(value: Array) -> Array:
    """The bits that memory would give back."""
    return symbol(written(value))


def _alike(*values: Value) -> list[ir.Value]:
    """Vectors decide over scalars, and floats over whole numbers."""
    kinds = [value.kind for value in values if isinstance(value, _Symbol)] or [WHOLE]
    kind = max(kinds, key=lambda kind: (isinstance(kind, ir.VectorType), not _is_whole(kind)))
    return [written(value, kind) for value in values]


def _combined(name: str, a: Value, b: Value) -> Array:
    for number, other in ((b, a), (a, b))[: 1 + (name in ("add", "mul"))]:
        neutral = {"add": 0, "sub": 0, "mul": 1}.get(name)
        if not isinstance(number, _Symbol) and number == neutral:
            return cast(Array, other)
    if isinstance(b, _Fraction) and not isinstance(a, _Symbol) and a == 1:
        if name == "add":
            return cast(Array, _Fraction(b.above + b.below, b.below))
        if name == "truediv":
            return b.below / b.above
    builder, (x, y) = WRITING.get(), _alike(a, b)
    if not _is_whole(x.type):
        if name == "mul":
            return cast(Array, _Product(x, y))
        if name in ("add", "sub") and isinstance(b, _Product) and b.kind == x.type:
            return _intrinsic("fmuladd", builder.fneg(b.a) if name == "sub" else b.a, b.b, x)
        if name in ("add", "sub") and isinstance(a, _Product) and a.kind == x.type:
            return _intrinsic("fmuladd", a.a, a.b, builder.fneg(y) if name == "sub" else y)
    return symbol(getattr(builder, _INSTRUCTIONS[name][not _is_whole(x.type)])(x, y))


def shuffle(a: ir.Value, b: ir.Value, picks: Sequence[int]) -> ir.Value:
    return jit.shuffle(WRITING.get(), a, b, picks)


def _intrinsic(name: str, *args: ir.Value) -> Array:
    kind = args[0].type
    lanes = f"v{kind.count}" if isinstance(kind, ir.VectorType) else ""
    full_name = f"llvm.{name}.{lanes}{_element(kind).intrinsic_name}"
    return symbol(jit.call_llvm(WRITING.get(), full_name, kind, *args))


def zeros(dtype: str, width: int) -> Array:
    return symbol(written(0, ir.VectorType(FLOATS[dtype], width)))


def full_like(like: Array, value: Value) -> Array:
    return symbol(written(value, cast(_Symbol, like).kind))


def ones_like(x: Array) -> Array:
    return full_like(x, 1)


def abs(x: Array) -> Array:
    return _intrinsic("fabs", written(x))


def sqrt(x: Array) -> Array:
    return _intrinsic("sqrt", written(x))


def where(flags: Array, a: Value, b: Value) -> Array:
    return symbol(WRITING.get().select(written(flags), *_alike(a, b)))


def merged(flags: Array, a: Value, b: Array) -> Array:
    """`where`, which the compiler will not turn into a masked store. Those are slow in AVX2."""
    return _intrinsic("arithmetic.fence", written(where(flags, a, b)))


def minimum(new: Value, old: Value) -> Array:
    """A `new` of NaN is passed over, here and in `maximum`."""
    return where(cast(Array, new < old), new, old)


def maximum(new: Value, old: Value) -> Array:
    return where(cast(Array, new > old), new, old)


def _packed(flags: Array) -> Array:
    value = written(flags)
    return symbol(WRITING.get().bitcast(value, ir.IntType(value.type.count)))


def bits(flags: Array) -> Array:
    """A whole number with a bit for each of up to 64 lanes."""
    return symbol(written(_packed(flags), WHOLE))


def flags_like(like: Array, number: Array) -> Array:
    """The reverse of `bits`."""
    width = cast(_Symbol, like).kind.count
    kind = ir.VectorType(ir.IntType(1), width)
    return symbol(WRITING.get().bitcast(written(number, ir.IntType(width)), kind))


def any(flags: Array) -> Array:
    return cast(Array, _packed(flags) != 0)


def get(x: Array, lane: Value) -> Array:
    return symbol(WRITING.get().extract_element(written(x), written(lane)))


def put(x: Array, lane: Value, value: Value) -> Array:
    """`x` with one lane changed."""
    vector = written(x)
    new = written(value, vector.type.element)
    return symbol(WRITING.get().insert_element(vector, new, written(lane)))


def transposed(square: Sequence[Array]) -> list[Array]:
    rows, side = [written(row) for row in square], len(square)
    for apart in (apart for apart in (1, 2, 4) if apart < side):
        low = [j if j & apart == 0 else side + j - apart for j in range(side)]
        for i in (i for i in range(side) if i & apart == 0):
            pair = rows[i], rows[i + apart]
            rows[i], rows[i + apart] = shuffle(*pair, low), shuffle(*pair, [j + apart for j in low])
    return [symbol(row) for row in rows]


def joined(parts: Sequence[Array]) -> Array:
    """One, two or four vectors as one."""
    if len(parts) == 1:
        return parts[0]
    a, b = (written(joined(half)) for half in (parts[: len(parts) // 2], parts[len(parts) // 2 :]))
    return symbol(shuffle(a, b, range(2 * a.type.count)))


def tiled(count: int, values: Array) -> Array:
    return joined([values] * count)


def part(values: Array, first: int, width: int) -> Array:
    vector = written(values)
    return symbol(shuffle(vector, vector, range(first, first + width)))


def _format(x: Array) -> tuple[ir.Type, int, int]:
    """Whole numbers of the size of x, the bits of its mantissa, and the bias of its exponent."""
    kind = cast(_Symbol, x).kind
    size, mantissa, bias = (64, 52, 1023) if kind.element == FLOATS["float64"] else (32, 23, 127)
    return ir.VectorType(ir.IntType(size), kind.count), mantissa, bias


def rough_inverse(x: Array) -> Array:
    """The power of two that takes |x| to between 1 and 2."""
    builder, value, (wholes, mantissa, bias) = WRITING.get(), written(x), _format(x)
    exponent = builder.and_(
        builder.bitcast(value, wholes), written(2 * bias + 1 << mantissa, wholes)
    )
    inverse = builder.sub(written(2 * bias << mantissa, wholes), exponent)
    return symbol(builder.bitcast(inverse, value.type))


def exp(x: Array) -> Array:
    """2**k exp(r), by Padé's fraction for |r| ≤ log(2)/2. The rules keep x from overflowing it."""
    builder, (wholes, mantissa, bias) = WRITING.get(), _format(x)
    is_double = mantissa == 52
    x = maximum(-700.0 if is_double else -80.0, x)
    # Adding this rounds to an integer, and leaves k + bias in the lowest bits.
    shifter = 1.5 * 2**mantissa + bias
    shifted = x * (1 / math.log(2)) + shifter
    r = x - (shifted - shifter) * math.log(2)
    square = rounded(r * r)
    even = (square * 0.05 + 9) * square + 84 if is_double else square * 12 + 120
    odd = r * (square + (42 if is_double else 60))
    power = builder.shl(builder.bitcast(written(shifted), wholes), written(mantissa, wholes))
    scale = symbol(builder.bitcast(power, written(x).type))
    return cast(Array, _Fraction((even + odd) * scale, even - odd))
