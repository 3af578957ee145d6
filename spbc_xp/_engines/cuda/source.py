"""The CUDA source for one variant: the mathematics, translated, and then the loops."""

from __future__ import annotations

import functools
from importlib import resources

from ..._mathematics import reweighting, step
from ..._mathematics.problem import RuleName
from ..._mathematics.rules import RULES
from ..precision import SIZE_LIMITS
from . import translate

_C_TYPES = {"float32": "float", "float64": "double"}
_STRUCTS = (
    *(step.Channel, step.Matrix, step.Side, step.Gains, step.Point),
    *(reweighting.Settings, reweighting.Scaling, reweighting.Statistics, reweighting.SpectrumSums),
    *(reweighting.ResidualSums, reweighting.WeightSums, reweighting.Evidence, reweighting.Verdict),
)
_STEP = (
    *(step.advance_matrix, step.advance_side, step.gains, step.offset, step.size, step.rescaling),
    *(step.rescaled_matrix, step.rescaled_side, step.determinant, step.last_point),
    *(step.bend_back, step.retreat),
)
_REWEIGHTING = (
    *(reweighting.scaling, reweighting.scaled, reweighting.restored, reweighting.spectrum_terms),
    *(reweighting.residual_terms, reweighting.weight_terms, reweighting.first_statistics),
    *(reweighting.statistics, reweighting.verdict),
)


@functools.cache
def source(stored: str, computed: str, order: int, rule_name: RuleName | None = None) -> str:
    """The solve kernels, or with `rule_name` the reweighting kernel."""
    lines = [f"typedef {_C_TYPES[stored]} Stored;", f"typedef {_C_TYPES[computed]} Real;"]
    lines += [f"#define ORDER {order}", *map(translate.struct, _STRUCTS)]
    limit = SIZE_LIMITS[computed]
    lines += [translate.function(f, f.__name__, order=order, limit=limit) for f in _STEP]
    if rule_name is not None:
        rule, stopping, _ = RULES[rule_name]
        known = {"precision": reweighting.precision(stored, computed), "stopping": stopping}
        lines += [translate.function(f, f.__name__, **known) for f in _REWEIGHTING]
        lines.append(translate.function(rule, "weight_rule"))
        lines.append(f"#define NEEDS_NEGATIVES {int(stopping.needs_negatives)}")
    kernels = resources.files(__package__).joinpath("kernels.cu")
    return "\n".join([*lines, kernels.read_text("utf-8")])
