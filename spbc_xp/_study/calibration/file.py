"""The saved calibration, as docs/files.md describes it.

A change that an older release would misread needs a new version.
"""

from __future__ import annotations

import os

import numpy as np

from ..._base import saved_files
from ..._inputs.fitted_axis import FittedAxis
from ..._methods.supervised import model_file
from ..._steps.file import checked_chain, read_channels, read_step, written_step
from .blend import Member, Target
from .novelty import Novelty
from .state import CalibrationState

VERSION = 1
_PER_ROW = ("rows", "groups", "measured", "held_out", "by_rivals")


def write(path: str | os.PathLike[str], state: CalibrationState) -> None:
    header = header_of(state)
    with saved_files.saving(path) as file:
        saved_files.dump(file, "calibration", VERSION, header)


def read(path: str | os.PathLike[str]) -> CalibrationState:
    def interpret(stored: saved_files.Stored, version: int) -> CalibrationState:
        return from_header(saved_files.header_in(stored, "calibration"))

    return saved_files.read(path, {"calibration": (VERSION, interpret)})


def header_of(state: CalibrationState, with_code: bool = False) -> saved_files.Header:
    treatments, (positions, breaks, exclude, ranges_in, _) = state.treatments, state.channels
    steps = list(dict.fromkeys(step for treatment in treatments for step in treatment))

    def written(member: Member) -> saved_files.Header:
        return member._asdict() | {"treatment": treatments.index(member.treatment)}

    return {
        "summary": state.summary,
        "unit": state.unit,
        "has_target_axis": state.has_target_axis,
        "axis": state.axis._asdict(),
        "channels": {"positions": positions, "breaks": breaks, "exclude": exclude},
        "ranges_in": ranges_in,
        "analytes": model_file.written_encoding(state.encoding),
        "novelty": state.novelty._asdict(),
        "steps": [written_step(step, with_code) for step in steps],
        "treatments": [[steps.index(step) for step in treatment] for treatment in treatments],
        "targets": [t._asdict() | {"members": [*map(written, t.members)]} for t in state.targets],
    }


def from_header(header: saved_files.Header, with_code: bool = False) -> CalibrationState:
    steps = [read_step(entry, with_code) for entry in header["steps"]]
    treatments = [checked_chain([steps[i] for i in places]) for places in header["treatments"]]

    def member(entry: saved_files.Header) -> Member:
        return Member(**entry)._replace(treatment=treatments[entry["treatment"]])

    axis = FittedAxis.from_header(header["axis"])
    state = CalibrationState(
        tuple(Target(**t | {"members": (*map(member, t["members"]),)}) for t in header["targets"]),
        bool(header["has_target_axis"]),
        axis,
        read_channels(header["channels"] | {"axis": header.get("ranges_in")}, axis.size),
        model_file.read_encoding(header["analytes"]),
        Novelty(**header["novelty"]),
        str(header["summary"]),
        str(header.get("unit", "")),
    )
    used = int(np.count_nonzero(~state.ignored(None)))
    is_right = state.novelty.loadings.shape[1:] == state.novelty.mean.shape == (used,)
    for target in state.targets:
        is_right &= len({getattr(target, name).shape[-1] for name in _PER_ROW}) == 1
        is_right &= {member.coefficients.ndim for member in target.members} == {1}
    if not (is_right and state.targets):
        raise ValueError("its arrays do not fit together")
    return state
