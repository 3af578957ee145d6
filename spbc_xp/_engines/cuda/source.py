"""The CUDA source of one variant: its constants, the mathematics translated, and the kernel."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Sequence
from importlib import resources
from types import SimpleNamespace
from typing import get_type_hints

from ..._mathematics import reweighting, step
from ..._mathematics.rules import RULES
from ..precision import FLEXIBILITY_LIMITS, SIZE_LIMITS
from . import launch
from .variant import Features, Variant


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


OPTIONS = ("--std=c++17",)

_STRUCTS = (
    *(step.Channel, step.Matrix, step.Side, step.Gains, step.Point),
    *(
        reweighting.LoopSettings,
        reweighting.Scaling,
        reweighting.Statistics,
        reweighting.SpectrumSums,
    ),
    *(reweighting.ResidualSums, reweighting.WeightSums, reweighting.Evidence, reweighting.Verdict),
)
_STEP = (
    *(step.scaled_flexibility, step.advance_matrix, step.advance_side, step.kinked, step.gains),
    *(step.offset, step.size, step.rescaled_matrix, step.rescaled_side, step.determinant),
    *(step.last_point, step.bend_back, step.retreat, step.moment),
)
_REWEIGHTING = (
    *(reweighting.scaling, reweighting.scaled, reweighting.restored, reweighting.spectrum_terms),
    *(reweighting.residual_terms, reweighting.weight_terms, reweighting.is_anchored),
    *(reweighting.unless_tied, reweighting.unless_stuck, reweighting.first_statistics),
    *(reweighting.statistics, reweighting.verdict),
)


@functools.cache
def source(variant: Variant) -> str:
    features, folder = variant.features, resources.files(__package__) / "kernels"
    sweeps = [] if features.kernel == "project" else ["sweeps.cuh"]
    files = "job.cuh", "team.cuh", "rows.cuh", *sweeps, f"{features.kernel}.cu"
    texts = [(folder / name).read_text("utf-8") for name in files]
    return "\n".join([*_constants(variant), *_mathematics(features), *texts])


def _constants(variant: Variant) -> list[str]:
    features = variant.features
    whole_numbers = {
        "ORDER": features.order,
        "WARPS": variant.warps,
        "SEGMENT": variant.segment,
        "IS_UNEVEN": features.is_uneven,
        "HAS_BREAKS": features.has_breaks,
        "HAS_KINKS": features.has_kinks,
        "STAGES_EXTRAS": variant.stages_extras,
        "SHARED_GAINS": variant.shared_gains,
        "JOB_BYTES": launch.size(variant),
    }
    return [
        f"typedef {'float' if features.dtype == 'float32' else 'double'} Real;",
        f"[[maybe_unused]] constexpr Real SIZE_LIMIT = {SIZE_LIMITS[features.dtype]!r};",
        *(
            f"[[maybe_unused]] constexpr int {name} = {int(value)};"
            for name, value in whole_numbers.items()
        ),
    ]


def _mathematics(features: Features) -> list[str]:
    order, dtype = features.order, features.dtype
    lines = [*map(struct, _STRUCTS)]
    most = FLEXIBILITY_LIMITS[dtype]
    lines += [function(f, f.__name__, order=order, most=most) for f in _STEP]
    of_a_unit = {"order": order, "rhs": step.NoRightHandSide()}
    lines.append(function(step.advance_side, "advance_unit", **of_a_unit))
    if features.rule is not None:
        rule, stopping, drops_points, *_ = RULES[features.rule]
        precision = reweighting.precision(dtype, dtype)
        known = {"order": order, "precision": precision, "stopping": stopping}
        lines += [function(f, f.__name__, **known) for f in _REWEIGHTING]
        lines.append(function(rule, "weight_rule"))
        lines.append(f"constexpr int DROPS_POINTS = {int(drops_points)};")
    return lines
