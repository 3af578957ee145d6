"""The call that makes a calibration of a study's winner."""

from __future__ import annotations

from itertools import groupby

from .treatments.applying import Channels
from .treatments.steps import Treatment, literal, text_of, uses_analytes

_MAX_COMPONENTS = 20


def calibrate_call(
    treatment: Treatment, channels: Channels, stiffness: object, groups: object, max_components: int
) -> str:
    """Arrays stand under the names of their arguments."""
    arrays = {
        key for step in treatment for key, value in step.options.items() if literal(value) is None
    }
    shared = set() if stiffness is None else {"stiffness"}
    wanted = {
        "analytes": uses_analytes(treatment),
        "groups=groups": groups is not None,
        f"treatment={_written(treatment)}": True,
        "positions=positions": channels.positions is not None,
        f"breaks={list(channels.breaks)}": bool(channels.breaks),
        "stiffness=stiffness": bool(arrays & shared),
        "options=options": bool(arrays - shared),
        f"max_components={max_components}": max_components != _MAX_COMPONENTS,
    }
    return f"sx.calibrate(X, y, {', '.join(text for text, needed in wanted.items() if needed)})"


def _written(treatment: Treatment) -> str:
    parts: list[str] = []
    for own, steps in groupby(treatment, lambda step: step.own and step.own.source):
        parts.append(own or f'"{text_of(tuple(steps))}"')
    return f"({', '.join(parts)})" if len(parts) > 1 else "".join(parts) or '"none"'
