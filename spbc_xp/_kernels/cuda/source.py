"""The CUDA source for one variant, with its weight rule translated from Python."""

from __future__ import annotations

import functools
from collections.abc import Callable
from importlib import resources
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..contract import RULES, Pass, rounding_floor

_C_TYPES = {"float32": "float", "float64": "double"}


def _form(template: str) -> Callable[..., Any]:
    def apply(*operands: Any) -> _Expression:
        texts = [x.text if isinstance(x, _Expression) else f"Real({x!r})" for x in operands]
        return _Expression(template.format(*texts))

    return apply


class _Expression:
    """Arithmetic on it writes C++."""

    def __init__(self, text: str) -> None:
        self.text = text

    __add__, __radd__ = _form("({} + {})"), _form("({1} + {0})")
    __sub__, __rsub__ = _form("({} - {})"), _form("({1} - {0})")
    __mul__, __rmul__ = _form("({} * {})"), _form("({1} * {0})")
    __truediv__, __rtruediv__ = _form("({} / {})"), _form("({1} / {0})")
    __lt__, __le__ = _form("({} < {})"), _form("({} <= {})")
    __gt__, __ge__ = _form("({} > {})"), _form("({} >= {})")
    __neg__ = _form("(-{})")


_XP = SimpleNamespace(
    where=_form("({} ? {} : {})"),
    exp=_form("exp({})"),
    sqrt=_form("sqrt({})"),
    abs=_form("fabs({})"),
)


@functools.cache
def source(dtype: str, work: str, order: int, rule_name: str | None = None) -> str:
    """The solve kernels, or with `rule_name` the reweighting kernel."""
    macros: dict[str, object] = {"ORDER": order}
    if rule_name is not None:
        rule = RULES[rule_name]
        known = Pass(*(_Expression(f"s.{name}") for name in Pass._fields))
        macros |= {
            "WEIGHT_RULE": rule.weights(_XP, _Expression("e"), known).text,
            "USES_NEGATIVES": int(rule.uses_negatives),
            "STOPS_ON_RESIDUAL": int(rule.stops_on_residual),
            "ROUNDING_FLOOR": rounding_floor(float(np.finfo(work).eps)) ** 2,
        }
    lines = [f"typedef {_C_TYPES[dtype]} Stored;", f"typedef {_C_TYPES[work]} Real;"]
    lines += [f"#define {name} {value}" for name, value in macros.items()]
    kernels = resources.files("spbc_xp._kernels.cuda").joinpath("kernels.cu")
    return "\n".join([*lines, kernels.read_text("utf-8")])
