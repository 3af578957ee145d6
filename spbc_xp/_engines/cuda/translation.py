"""From the mathematics in Python to C++: a function runs on symbols, which write its statements."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import NamedTuple, get_type_hints


class _Body(NamedTuple):
    number: str  # the C++ type of every value
    lines: list[str]

    def text(self, value: _Symbol | float) -> str:
        return value.name if isinstance(value, _Symbol) else f"{self.number}({value!r})"


def _operation(template: str) -> Callable[..., _Symbol]:
    def apply(*operands: _Symbol | float) -> _Symbol:
        body = next(operand.body for operand in operands if isinstance(operand, _Symbol))
        result = _Symbol(f"v{len(body.lines)}", body)
        value = template.format(*map(body.text, operands), number=body.number)
        body.lines.append(f"const auto {result.name} = {value};")
        return result

    return apply


class _Symbol:
    """Arithmetic on it adds statements to `body`."""

    def __init__(self, name: str, body: _Body) -> None:
        self.name, self.body = name, body

    def __array_namespace__(self, api_version: str | None = None) -> SimpleNamespace:
        return _ARITHMETIC

    __add__, __radd__ = _operation("{} + {}"), _operation("{1} + {0}")
    __sub__, __rsub__ = _operation("{} - {}"), _operation("{1} - {0}")
    __mul__, __rmul__ = _operation("{} * {}"), _operation("{1} * {0}")
    __truediv__, __rtruediv__ = _operation("{} / {}"), _operation("{1} / {0}")
    # These two are for whole numbers, of which only the first of a remainder may be negative.
    __floordiv__, __mod__ = _operation("{} / {}"), _operation("({0} % {1} + {1}) % {1}")
    __lt__, __le__ = _operation("{} < {}"), _operation("{} <= {}")
    __gt__, __ge__ = _operation("{} > {}"), _operation("{} >= {}")
    __and__, __or__ = _operation("{} && {}"), _operation("{} || {}")
    __neg__, __invert__ = _operation("-{}"), _operation("!{}")
    __eq__ = _operation("{} == {}")  # type: ignore[assignment]


# Unlike C's fmin and fmax, these pass a NaN on.
_ARITHMETIC = SimpleNamespace(
    __name__="cuda",
    where=_operation("{} ? {} : {}"),
    minimum=_operation("{0} < {1} || {0} != {0} ? {0} : {1}"),
    maximum=_operation("{0} > {1} || {0} != {0} ? {0} : {1}"),
    clip=_operation("{0} < {1} ? {1} : {0} > {2} ? {2} : {0}"),
    isfinite=_operation("0 * {} == 0"),
    abs=_operation("fabs({})"),
    ones_like=_operation("{number}(1)"),
    full_like=_operation("{1}"),
    **{name: _operation(name + "({})") for name in ("exp", "sqrt", "log", "log2", "floor")},
    **{name: _operation(name + "({}, {})") for name in ("copysign", "pow")},
)


def _fields(kind: object) -> Sequence[str]:
    return getattr(kind, "_fields", ())


def _type_name(kind: type, number: str) -> str:
    return kind.__name__ if _fields(kind) else number


@functools.cache
def _hints(definition: Callable[..., object]) -> dict[str, type]:
    return get_type_hints(definition)


def _symbols(name: str, kind: type, body: _Body) -> object:
    if not _fields(kind):
        return _Symbol(name, body)
    return kind(
        *(_symbols(f"{name}.{field}", _hints(kind)[field], body) for field in _fields(kind))
    )


def struct(kind: type, number: str = "Real") -> str:
    """A named tuple. Its flags are numbers too."""
    members = (f"{_type_name(_hints(kind)[field], number)} {field};" for field in _fields(kind))
    return f"struct {kind.__name__} {{ {' '.join(members)} }};"


def function(
    definition: Callable[..., object], name: str = "", number: str = "Real", /, **constants: object
) -> str:
    """A device function. It has no parameter for `xp`, or for any of `constants`."""
    hints, body, arguments, parameters = _hints(definition), _Body(number, []), [], []
    constants["xp"] = _ARITHMETIC
    for parameter in inspect.signature(definition).parameters:
        if parameter in constants:
            arguments.append(constants[parameter])
        else:
            spelt = f"{parameter}_"  # which is never a keyword of C++
            arguments.append(_symbols(spelt, hints[parameter], body))
            parameters.append(f"{_type_name(hints[parameter], number)} {spelt}")
    result = definition(*arguments)
    values = result if isinstance(result, tuple) else (result,)
    listed = ", ".join(f"{number}({body.text(value)})" for value in values)
    statements = "\n    ".join([*body.lines, f"return {{{listed}}};"])
    head = f"{_type_name(hints['return'], number)} {name or definition.__name__}"
    return f"__device__ __forceinline__ {head}({', '.join(parameters)}) {{\n    {statements}\n}}"


def table(name: str, values: Sequence[float]) -> str:
    """A function of an index. An array would have to lie in memory."""
    choices = "".join(f"i == {i} ? Real({value!r}) : " for i, value in enumerate(values))
    return f"__device__ __forceinline__ Real {name}(int i) {{ return {choices}0; }}"
