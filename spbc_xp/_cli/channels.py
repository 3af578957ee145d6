"""Which channels a command keeps and excludes, and whether they are a model's."""

from __future__ import annotations

import numpy as np

from .._base.messages import warn
from .._methods.labels import same_axis
from .._methods.model import Model, check_unit


def kept(
    axis: np.ndarray, span: tuple[float, float] | None, fitted: np.ndarray | None
) -> np.ndarray:
    """Flags of those in --range. Without it, a model that was `fitted` on a stretch takes that."""
    is_kept, reason = np.ones(axis.size, bool), ""
    if span is not None:
        is_kept = in_ranges(axis, [span], "--range", fewest=3)
    elif fitted is not None and 1 < fitted.size < axis.size:
        slack = np.diff(np.sort(fitted)).min() / 4
        inside = (axis >= fitted.min() - slack) & (axis <= fitted.max() + slack)
        if same_axis(np.sort(fitted), np.sort(axis[inside])):
            is_kept, reason = inside, ", as the model has them"
    if not is_kept.all():
        own = axis[is_kept]
        print(f"Kept the {own.size} channels from {own[0]:g} to {own[-1]:g}{reason}", flush=True)
    return is_kept


def in_ranges(
    axis: np.ndarray, ranges: list[tuple[float, float]], option: str, fewest: int = 1
) -> np.ndarray:
    """Flags of the channels that they cover."""
    flags = np.zeros(axis.size, bool)
    for low, high in ranges:
        inside = (axis >= low) & (axis <= high)
        if (count := inside.sum()) < fewest:
            found = f"only {count} channel(s), and needs {fewest}" if count else "no channel"
            raise ValueError(
                f"{option} {low:g}:{high:g} holds {found}: "
                f"the axis runs from {axis[0]:g} to {axis[-1]:g}"
            )
        flags |= inside
    return flags


def check_against(model: Model, axis: np.ndarray, has_axis: bool, unit: str) -> None:
    check_unit(model, unit)
    known = model._positions is not None and has_axis
    fitted = np.array(model._positions) if known else np.arange(model.coefficients.shape[-2])
    if fitted.size != axis.size or (known and not same_axis(fitted, axis)):
        ours, theirs = (
            f"{a.size} channels" + known * f" from {a[0]:g} to {a[-1]:g}" for a in (axis, fitted)
        )
        raise ValueError(
            f"the axis of these spectra ({ours}) differs from the model's ({theirs}): "
            "resample them, or fit anew"
        )
    if not known:
        warn("the model or the file has no axis, so only the number of channels was checked")
