"""Turning the Python definitions of the mathematics into C++, by running them on symbols."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import get_type_hints


def _operation(template: str) -> Callable[..., _Symbol]:
    def apply(*operands: _Symbol | float) -> _Symbol:
        lines = next(operand.lines for operand in operands if isinstance(operand, _Symbol))
        result = _Symbol(f"v{len(lines)}", lines)
        lines.append(f"const auto {result.name} = {template.format(*map(_text, operands))};")
        return result

    return apply


def _text(value: _Symbol | float) -> str:
    return value.name if isinstance(value, _Symbol) else f"Real({value!r})"


class _Symbol:
    """Arithmetic on it adds statements to `lines`."""

    def __init__(self, name: str, lines: list[str]) -> None:
        self.name, self.lines = name, lines

    __add__, __radd__ = _operation("{} + {}"), _operation("{1} + {0}")
    __sub__, __rsub__ = _operation("{} - {}"), _operation("{1} - {0}")
    __mul__, __rmul__ = _operation("{} * {}"), _operation("{1} * {0}")
    __truediv__, __rtruediv__ = _operation("{} / {}"), _operation("{1} / {0}")
    __lt__, __le__ = _operation("{} < {}"), _operation("{} <= {}")
    __gt__, __ge__ = _operation("{} > {}"), _operation("{} >= {}")
    __and__, __or__ = _operation("{} && {}"), _operation("{} || {}")
    __neg__, __invert__ = _operation("-{}"), _operation("!{}")
    __eq__ = _operation("{} == {}")  # type: ignore[assignment]


_ARITHMETIC = SimpleNamespace(
    where=_operation("{} ? {} : {}"),
    exp=_operation("exp({})"),
    sqrt=_operation("sqrt({})"),
    abs=_operation("fabs({})"),
    ones_like=_operation("Real(1)"),
)


def _fields(kind: object) -> Sequence[str]:
    return getattr(kind, "_fields", ())


def _type_name(kind: type) -> str:
    return kind.__name__ if _fields(kind) else "Real"


@functools.cache
def _hints(definition: Callable[..., object]) -> dict[str, type]:
    return get_type_hints(definition)


def _symbols(name: str, kind: type, lines: list[str]) -> object:
    if not _fields(kind):
        return _Symbol(name, lines)
    return kind(
        *(_symbols(f"{name}.{field}", _hints(kind)[field], lines) for field in _fields(kind))
    )


def struct(kind: type) -> str:
    """A named tuple. Its flags are numbers too."""
    members = " ".join(f"{_type_name(_hints(kind)[field])} {field};" for field in _fields(kind))
    return f"struct {kind.__name__} {{ {members} }};"


def function(definition: Callable[..., object], name: str, **constants: object) -> str:
    """A device function. It has no parameter for `xp`, or for any of `constants`."""
    hints, lines, arguments, parameters = _hints(definition), list[str](), [], []
    constants["xp"] = _ARITHMETIC
    for parameter in inspect.signature(definition).parameters:
        if parameter in constants:
            arguments.append(constants[parameter])
        else:
            spelt = f"{parameter}_"  # which is never a keyword of C++
            arguments.append(_symbols(spelt, hints[parameter], lines))
            parameters.append(f"{_type_name(hints[parameter])} {spelt}")
    result = definition(*arguments)
    values = result if isinstance(result, tuple) else (result,)
    listed = ", ".join(f"Real({_text(value)})" for value in values)
    body = "\n    ".join([*lines, f"return {{{listed}}};"])
    head = f"{_type_name(hints['return'])} {name}({', '.join(parameters)})"
    return f"__device__ __forceinline__ {head} {{\n    {body}\n}}"
