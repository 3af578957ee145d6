"""The saved calibration, as docs/files.md describes it.

A change that an older release would misread needs a new version.
"""

from __future__ import annotations

import io
import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._base.arrays import to_numpy
from ..._methods.supervised import model_file
from ..._methods.supervised.model import Model, fields_of
from ..treatments.applying import Channels
from ..treatments.steps import MOST_STEPS, NAMES, Step
from .blend import Member, Target
from .novelty import Novelty
from .state import CalibrationState, FittedAxis

VERSION = 1
FORMAT = "spbc_xp calibration"
_PER_ROW = ("rows", "groups", "measured", "held_out", "by_rivals")


def write(path: str | os.PathLike[str], state: CalibrationState) -> None:
    treatments = state.treatments
    steps = list(dict.fromkeys(step for treatment in treatments for step in treatment))
    header = {
        "format": FORMAT,
        "summary": state.summary,
        "unit": state.unit,
        "has_target_axis": state.has_target_axis,
        "axis": state.axis._asdict(),
        "channels": state.channels._asdict(),
        "analytes": model_file.written_encoding(state.encoding),
        "novelty": state.novelty._asdict(),
        "steps": [_written_step(step) for step in steps],
        "treatments": [[steps.index(step) for step in treatment] for treatment in treatments],
        "targets": [
            target._asdict()
            | {
                "members": [
                    member._asdict() | {"treatment": treatments.index(member.treatment)}
                    for member in target.members
                ]
            }
            for target in state.targets
        ],
    }
    arrays: dict[str, np.ndarray] = {}

    def stored(value: object) -> object:
        if isinstance(value, np.generic):
            return value.item()
        arrays[key := f"array_{len(arrays)}"] = to_numpy(value)
        return {"array": key}

    text = np.frombuffer(json.dumps(header, default=stored).encode(), np.uint8)
    with model_file.saving(path) as file:
        np.savez(file, allow_pickle=False, version=VERSION, calibration=text, **arrays)


def _written_step(step: Step) -> dict[str, object]:
    if step.own is not None:
        raise ValueError(
            f"the treatment has your own {step.name}, and a file holds no code: apply that to the "
            "spectra yourself, before calibrate and before predict"
        )
    written = {"name": step.name, "options": dict(step.options), "arrays": dict(step.arrays)}
    if step.model is None:
        return dict(written)
    model_file.dump(packed := io.BytesIO(), fields_of(step.model))
    return written | {"model": np.frombuffer(packed.getvalue(), np.uint8)}


def read(path: str | os.PathLike[str]) -> CalibrationState:
    return model_file.read_versioned(path, "calibration", VERSION, _contents)


def _contents(stored: np.lib.npyio.NpzFile, version: int) -> CalibrationState:
    unread = set(stored.files)

    def restored(entry: dict[str, Any]) -> object:
        if entry.keys() != {"array"}:
            return entry
        unread.remove(entry["array"])  # each mention would cost the array's memory again
        array = stored[entry["array"]]
        if array.dtype.kind not in "biuf" or array.size == 0 or not np.isfinite(array).all():
            raise ValueError(f"its {entry['array']} is wrong")
        return array

    header = json.loads(stored["calibration"].tobytes(), object_hook=restored)
    if version < 1 or header["format"] != FORMAT:
        raise ValueError("its header is wrong")
    if max(map(len, header["treatments"])) > MOST_STEPS:
        raise ValueError(f"a treatment has more than {MOST_STEPS} steps")
    steps = [_step(entry) for entry in header["steps"]]
    treatments = [tuple(steps[i] for i in places) for places in header["treatments"]]
    targets = [
        Target(
            **entry
            | {
                "members": tuple(
                    Member(**member | {"treatment": treatments[member["treatment"]]})
                    for member in entry["members"]
                )
            }
        )
        for entry in header["targets"]
    ]
    axis, channels = header["axis"], header["channels"]
    state = CalibrationState(
        tuple(targets),
        bool(header["has_target_axis"]),
        FittedAxis(**axis | {"labels": axis["labels"] and tuple(axis["labels"])}),
        Channels(**channels | {"breaks": tuple(channels["breaks"])}),
        model_file.read_encoding(header["analytes"]),
        Novelty(**header["novelty"]),
        str(header["summary"]),
        str(header.get("unit", "")),
    )
    _check_shapes(state)
    return state


def _step(entry: Mapping[str, Any]) -> Step:
    model = None
    if "model" in entry:
        model = Model(**model_file.load(io.BytesIO(entry["model"].tobytes())))
    step = Step(entry["name"], entry["options"], None, entry["arrays"], model)
    if step.name not in NAMES or step.options.keys() - step.allowed.keys():
        raise ValueError(f"its step {step.name!r} is wrong")
    return step


def _check_shapes(state: CalibrationState) -> None:
    n, (positions, _, exclude) = state.axis.size, state.channels
    used = n if exclude is None else int(np.count_nonzero(~exclude))
    per_channel = (state.axis.positions, state.axis.labels, positions, exclude)
    is_right = all(values is None or np.shape(values) == (n,) for values in per_channel)
    is_right &= state.novelty.loadings.shape[1:] == state.novelty.mean.shape == (used,)
    for target in state.targets:
        is_right &= len({getattr(target, name).shape[-1] for name in _PER_ROW}) == 1
        is_right &= {member.coefficients.ndim for member in target.members} == {1}
    if not (is_right and state.targets):
        raise ValueError("its arrays do not fit together")
