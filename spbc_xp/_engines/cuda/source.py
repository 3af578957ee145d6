"""The CUDA source of one variant: its constants, the mathematics translated, and the kernel."""

from __future__ import annotations

import functools
from importlib import resources

from ..._mathematics import reweighting, step
from ..._mathematics.rules import RULES
from ..precision import FLEXIBILITY_LIMITS, SIZE_LIMITS
from . import job, translate
from .variant import Features, Variant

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
        "JOB_BYTES": job.size(variant),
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
    lines = [*map(translate.struct, _STRUCTS)]
    most = FLEXIBILITY_LIMITS[dtype]
    lines += [translate.function(f, f.__name__, order=order, most=most) for f in _STEP]
    of_a_unit = {"order": order, "rhs": step.NoRightHandSide()}
    lines.append(translate.function(step.advance_side, "advance_unit", **of_a_unit))
    if features.rule is not None:
        rule, stopping, drops_points, *_ = RULES[features.rule]
        precision = reweighting.precision(dtype, dtype)
        known = {"order": order, "precision": precision, "stopping": stopping}
        lines += [translate.function(f, f.__name__, **known) for f in _REWEIGHTING]
        lines.append(translate.function(rule, "weight_rule"))
        lines.append(f"constexpr int DROPS_POINTS = {int(drops_points)};")
    return lines
