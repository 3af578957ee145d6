"""The CUDA source of one variant: its constants, the mathematics translated, and the kernel."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from importlib import resources

import numpy as np

from ..._mathematics import linalg, polynomial, reweighting, step, windows
from ..._mathematics.auto import formulas, network, weights
from ..._mathematics.rules import RULES
from ..._mathematics.unpenalised import LEAST_CHANNELS
from ..precision import FLEXIBILITY_LIMITS, SIZE_LIMITS
from . import launch, pieces
from .translation import function, struct, table
from .variant import PIECEWISE, Features, KernelName, Variant, network_layout

OPTIONS = ("--std=c++17",)

_SWEEPS = "job", "rows", "scans", "sweeps"
#: What each kernel needs beside language.cuh, team.cuh and its own file.
_HEADERS: dict[KernelName, tuple[str, ...]] = {
    "solve": _SWEEPS,
    "solve_shared": _SWEEPS,
    "reweight": _SWEEPS,
    "project": ("job", "rows"),
    "basis": ("gram_schmidt",),
    "polynomial": ("piece", "gram_schmidt"),
    "snip": ("piece", "windows"),
    "opening": ("piece", "windows"),
    "automatic": (*_SWEEPS, "piece", "grid", "network"),
}
_TYPES = {"float32": "float", "float64": "double"}


@functools.cache
def source(variant: Variant) -> str:
    features, folder = variant.features, resources.files(__package__) / "kernels"
    headers = "language", "team", *_HEADERS[features.kernel]
    files = *(f"{name}.cuh" for name in headers), f"{features.kernel}.cu"
    needs = (_MATHEMATICS[name](features) for name in files if name in _MATHEMATICS)
    texts = [(folder / name).read_text("utf-8") for name in files]
    return "\n".join([*_shape(variant), *itertools.chain(*needs), *texts])


def _whole_numbers(values: Mapping[str, int | Sequence[int]]) -> list[str]:
    return [
        f"[[maybe_unused]] constexpr int {name}[] = {{{', '.join(map(str, value))}}};"
        if isinstance(value, Sequence)
        else f"[[maybe_unused]] constexpr int {name} = {int(value)};"
        for name, value in values.items()
    ]


def _shape(variant: Variant) -> list[str]:
    features, is_piecewise = variant.features, variant.features.kernel in PIECEWISE
    constants = {
        "ORDER": features.order,
        "WARPS": variant.warps,
        "SEGMENT": variant.segment,
        "IS_UNEVEN": features.is_uneven,
        "HAS_BREAKS": features.has_breaks,
        "HAS_KINKS": features.has_kinks,
        "STAGES_EXTRAS": variant.stages_extras,
        "SHARED_GAINS": variant.shared_gains,
        "IS_PIECEWISE": is_piecewise,
        "JOB_BYTES": pieces.size(variant) if is_piecewise else launch.size(variant),
    }
    types = f"typedef {_TYPES[features.dtype]} Stored; typedef {_TYPES[features.computed]} Real;"
    return [types, *_whole_numbers(constants)]


def _eps(features: Features) -> float:
    return float(np.finfo(features.computed).eps)


def _for_sweeps(features: Features) -> list[str]:
    known = {"order": features.order, "most": FLEXIBILITY_LIMITS[features.computed]}
    functions = (
        *(step.scaled_flexibility, step.advance_matrix, step.advance_side, step.kinked, step.gains),
        *(step.offset, step.size, step.rescaled_matrix, step.rescaled_side, step.determinant),
        *(step.last_point, step.bend_back, step.retreat, step.moment),
    )
    return [
        f"constexpr Real SIZE_LIMIT = {SIZE_LIMITS[features.computed]!r};",
        *map(struct, (step.Channel, step.Matrix, step.Side, step.Gains, step.Point)),
        *(function(f, **known) for f in functions),
        function(step.advance_side, "advance_unit", rhs=step.NoRightHandSide(), **known),
    ]


def _for_scaling(features: Features) -> list[str]:
    precision = reweighting.precision(features.dtype, features.dtype)
    functions = reweighting.scaling, reweighting.scaled, reweighting.restored
    return [struct(reweighting.Scaling), *(function(f, precision=precision) for f in functions)]


def _for_reweight(features: Features) -> list[str]:
    assert features.rule is not None
    rule, r = RULES[features.rule], reweighting
    precision = r.precision(features.dtype, features.dtype)
    known = {"order": features.order, "precision": precision, "stopping": rule.stopping}
    sums = r.SpectrumSums, r.ResidualSums, r.WeightSums
    functions = (
        *(r.spectrum_terms, r.residual_terms, r.weight_terms, r.adapted, r.is_anchored),
        *(r.unless_tied, r.unless_stuck, r.first_statistics, r.statistics, r.verdict),
    )
    traits = {"DROPS_POINTS": rule.drops_points, "ADAPTS_PENALTY": rule.adapts_penalty}
    return [
        *_for_scaling(features),
        *map(struct, (r.LoopSettings, r.Statistics, *sums, r.Evidence, r.Verdict)),
        *(function(f, **known) for f in functions),
        function(rule.weights, "weight_rule"),
        *_whole_numbers(traits),
    ]


def _for_gram_schmidt(features: Features) -> list[str]:
    rounds = _whole_numbers({"ROUNDS": polynomial.ROUNDS})
    return [*rounds, function(polynomial.is_independent, eps=_eps(features))]


def _for_piece(features: Features) -> list[str]:
    task = PIECEWISE[features.kernel]
    return [
        *_whole_numbers({"LEAST_CHANNELS": LEAST_CHANNELS}),
        f"{struct(task, 'double')} typedef {task.__name__} Task;",
        function(windows.share_of, "", "double"),
        function(windows.between),
    ]


def _for_polynomial(features: Features) -> list[str]:
    functions = polynomial.is_peak, polynomial.cut_off, polynomial.is_settled
    return [
        *_for_scaling(features),
        function(polynomial.centred, "", "double"),
        *(function(f, rounding=_eps(features)) for f in functions),
    ]


def _for_windows(features: Features) -> list[str]:
    return [*_whole_numbers({"CALM_WINDOWS": windows.CALM_WINDOWS}), function(windows.is_calm)]


def _for_snip(features: Features) -> list[str]:
    functions = windows.clipped, windows.tie, windows.extrapolated
    return [
        *_whole_numbers({"MOST_PAIRS": len(windows.STENCILS)}),
        table("stencil", [*itertools.chain(*windows.STENCILS)]),
        *(function(f, "", "int") for f in (windows.distance, windows.reflected)),
        *(function(f, eps=_eps(features)) for f in functions),
    ]


def _for_grid(features: Features) -> list[str]:
    f = formulas
    return [
        *_whole_numbers({"POINTS": f.POINTS, "CELLS": f.CELLS, "BESIDE": f.BESIDE}),
        *(function(part) for part in (f.is_jump, f.is_gap, f.nearness, f.spacing, f.point_of)),
    ]


def _for_network(features: Features) -> list[str]:
    listed, levels = weights.contents(features.version), range(len(network.MERGED))
    starts = {(stage, name): start for stage, name, _, start in listed}
    first, second = (min(at for (stage, _), at in starts.items() if stage == i) for i in (1, 2))
    layout = network_layout(features.version)
    constants: dict[str, int | Sequence[int]] = {
        "FEATURES": layout.features,
        "MERGED": network.MERGED,
        "STATE_AT": layout.starts,
        "STATE_VALUES": layout.values,
        "AT_PASS": first,
        "PASS_VALUES": second - first,
    }
    for name in ("in", "out"):
        constants[f"AT_{name.upper()}"] = starts[1, name] - first
    for name in ("before", "down", "up", "after"):
        constants[f"AT_{name.upper()}"] = [starts[1, f"{name}{level}"] - first for level in levels]
    return [*_whole_numbers(constants), struct(formulas.Advice, "Stored")]


def _for_automatic(features: Features) -> list[str]:
    f = formulas
    inputs = f.power, f.level, f.compressed, f.bounded, f.loudness, f.noisiness, f.density
    outputs = f.point_weight, f.stiffness, f.band_height
    return [
        *_whole_numbers({"PASSES": f.PASSES, "FIRST_FITS": len(f.FIRST_LAMS)}),
        table("first_lam", f.FIRST_LAMS),
        *(function(formula, "", "Stored") for formula in (*inputs, *outputs)),
    ]


#: What each file needs of the mathematics.
_MATHEMATICS: dict[str, Callable[[Features], list[str]]] = {
    "sweeps.cuh": _for_sweeps,
    "reweight.cu": _for_reweight,
    "gram_schmidt.cuh": _for_gram_schmidt,
    "basis.cu": lambda features: [function(linalg.power_near)],
    "piece.cuh": _for_piece,
    "polynomial.cu": _for_polynomial,
    "windows.cuh": _for_windows,
    "opening.cu": lambda features: [function(windows.averaged_opening)],
    "snip.cu": _for_snip,
    "grid.cuh": _for_grid,
    "network.cuh": _for_network,
    "automatic.cu": _for_automatic,
}
