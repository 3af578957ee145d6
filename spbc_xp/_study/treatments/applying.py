"""Applying treatments that have nothing more to learn."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from ..._base.arrays import any_if_readable, namespace, stop_gradient, to_numpy
from ..._base.arrays.memory import values_at_once
from ..._base.arrays.operations import copied, zeros
from ..._base.arrays.transfer import as_indices, move_to
from ..._base.messages import warn
from ..._base.protocols import Array, ArrayLike
from ..._inputs import checks
from ..._inputs.layout import Layout, layout_of
from ..._mathematics.problem import pieces_between
from ..._methods import savgol, scatter
from ..._methods.catalogue import METHODS, SMOOTHERS, defaults
from ..._methods.result import Fit
from .. import pls
from ..estimate import filled
from .steps import Step, Steps, TransformerLike, literal

_SWEEP_VALUES = 2**22


class Channels(NamedTuple):
    """What the steps are told about the channels. Each array is (n,), and on the host."""

    positions: np.ndarray | None = None
    breaks: tuple[int, ...] = ()
    exclude: np.ndarray | None = None

    def layout(self, x: Array) -> Layout:
        return layout_of(x, 1, self.positions, self.breaks or None)


class Stage(NamedTuple):
    """Spectra between two steps. They are finite, in the excluded channels too."""

    x: Array
    channels: Channels
    analytes: Array | None = None

    @property
    def features(self) -> Array:
        """Without the excluded channels."""
        if self.channels.exclude is None:
            return self.x
        kept = as_indices(np.flatnonzero(~self.channels.exclude), self.x)
        return namespace(self.x).take(self.x, kept, axis=1)

    def rows(self, indices: np.ndarray) -> Stage:
        xp, kept = namespace(self.x), as_indices(indices, self.x)
        analytes = None if self.analytes is None else xp.take(self.analytes, kept, axis=0)
        return Stage(xp.take(self.x, kept, axis=0), self.channels, analytes)


def features_of(treatments: Sequence[Steps], stage: Stage) -> Iterator[tuple[int, Array]]:
    """Each treatment's place in the list, and its result, in any order.

    A beginning that treatments share is run once, and steps that differ in lam alone are a sweep.
    """
    return _branches(dict(enumerate(treatments)), stage)


def _branches(treatments: Mapping[int, Steps], stage: Stage) -> Iterator[tuple[int, Array]]:
    sweeps: dict[Hashable, dict[object, dict[int, Steps]]] = {}
    for place, steps in treatments.items():
        if steps:
            kind, lam = _kind_and_lam(steps[0])
            sweeps.setdefault(kind, {}).setdefault(lam, {})[place] = steps
        else:
            yield place, stage.features
    at_once = max(1, values_at_once(_SWEEP_VALUES, stage.x) // np.prod(stage.x.shape).item())
    for sweep in sweeps.values():
        for first in range(0, len(sweep), at_once):
            branches = list(sweep.values())[first : first + at_once]
            heads = [next(iter(branch.values()))[0] for branch in branches]
            for branch, after in zip(branches, _swept(heads, stage), strict=True):
                yield from _branches({place: steps[1:] for place, steps in branch.items()}, after)


def _kind_and_lam(step: Step) -> tuple[Hashable, object]:
    if step.own is not None or step.learns:
        return step, None
    options = dict(step.options)
    lam = options.pop("lam") if step.method in SMOOTHERS and "lam" in options else None
    written = [(key, literal(value) or id(value)) for key, value in options.items()]
    return (step.name, lam is None, *written), lam


def _swept(steps: list[Step], stage: Stage) -> list[Stage]:
    if len(steps) == 1:
        return [applied(steps[0], stage)]
    x = _corrected(steps[0], stage, lam=[step.options["lam"] for step in steps])
    return [stage._replace(x=x[i, ...]) for i in range(len(steps))]


def applied(step: Step, stage: Stage) -> Stage:
    x, channels = stage.x, stage.channels
    options: dict[str, Any] = dict(step.options)
    if step.own is not None:
        return _by_user(step, stage)
    if step.model is not None:
        a = estimated(step, stage) if step.estimates_analytes else stage.analytes
        execution = {key: options[key] for key in ("engine", "workers") if key in options}
        return stage._replace(x=step.model.apply(x, cast(Array, a), **execution).corrected)
    if step.method is not None:
        settled = {"lam": float(step.arrays["lam"])} if step.arrays else {}
        return stage._replace(x=_corrected(step, stage, **settled))
    if step.name == "savgol":
        return _filtered(stage, savgol.checked_filter(**{**step.allowed, **options}))
    if step.name == "covariate":
        columns = cast(Array, stage.analytes) * move_to(step.arrays["scale"], x)
        return Stage(namespace(x).concat([stage.features, columns], axis=1), Channels())
    if step.name in ("msc", "emsc"):
        options["reference"] = step.arrays["reference"]
    if step.name == "emsc":
        options["positions"] = channels.positions
    try:
        return stage._replace(x=getattr(scatter, step.name)(x, exclude=channels.exclude, **options))
    except scatter.NoScaleError:  # which must not end a study of other methods too
        warn(f"{step.name}: the mean spectrum has no bands, so nothing is corrected")
        return stage


def arguments(step: Step, channels: Channels) -> dict[str, Any]:
    """For the step's baseline method."""
    options = {"positions": channels.positions, "breaks": channels.breaks or None, **step.options}
    if channels.exclude is not None:
        own = options.get("exclude")
        options["exclude"] = channels.exclude if own is None else channels.exclude | to_numpy(own)
    return {key: value for key, value in options.items() if key in defaults(str(step.method))}


def _corrected(step: Step, stage: Stage, **settled: object) -> Array:
    fit = METHODS[str(step.method)](stage.x, **arguments(step, stage.channels) | settled)
    return fit.baseline if step.name == "smooth" else fit.corrected


def _filtered(stage: Stage, shape: savgol.Filter) -> Stage:
    """A channel is excluded unless a whole window of channels that count fits around it."""
    xp, (m, n), layout = namespace(stage.x), stage.x.shape, stage.channels.layout(stage.x)
    order = np.arange(n) if layout.permutation is None else to_numpy(layout.permutation)
    lacking = np.zeros(n, bool) if stage.channels.exclude is None else stage.channels.exclude[order]
    before, after = (shape.window - 1) // 2, shape.window // 2
    exclude = np.ones(n, bool)
    for piece in pieces_between(layout.breaks, n):
        if piece.stop - piece.start >= shape.window:
            windows = np.lib.stride_tricks.sliding_window_view(lacking[piece], shape.window)
            exclude[order[piece.start + before : piece.stop - after]] = windows.any(axis=1)
    if exclude.all():
        raise ValueError(
            f"savgol finds no {shape.window} channels in a row: give it a smaller window_length"
        )
    inner = savgol.whole_windows(layout.in_order(stage.x), shape)
    x = xp.concat([zeros((m, before), inner), inner, zeros((m, after), inner)], axis=1)
    return Stage(layout.as_given(x), stage.channels._replace(exclude=exclude), stage.analytes)


def estimated(step: Step, stage: Stage) -> Array:
    """The analytes of these spectra, as the partial scheme infers them from calibration rows."""
    new, groups = stage.features, step.arrays["groups"]
    xp, count = namespace(new), groups.size
    x = pls.compressed(xp.concat([move_to(step.arrays["spectra"], new), new]))
    known, extra = np.arange(x.shape[0]) < count, (0, new.shape[0])
    rng = np.random.default_rng(int(step.arrays["seed"]))
    settings = known, np.pad(groups, extra), int(step.arrays["max_components"]), rng
    columns = [
        filled(x, move_to(np.pad(column, extra), x), *settings)[count:]
        for column in step.arrays["analytes"].T
    ]
    return xp.stack(columns, axis=1)


def _by_user(step: Step, stage: Stage) -> Stage:
    """It gets a copy, without the excluded channels."""
    assert step.own is not None
    code, x = step.own.code, copied(stage.features)
    result = code.transform(to_numpy(x)) if isinstance(code, TransformerLike) else code(x)
    result = result.corrected if isinstance(result, Fit) else result
    if result is None:
        raise TypeError(f"{step.name} returned None: let it return the treated spectra")
    name = f"the result of {step.name}"
    found = move_to(stop_gradient(checks.unmasked(name, cast(ArrayLike, result))), x)
    if found.ndim != 2 or found.shape[0] != x.shape[0] or found.shape[1] == 0:
        raise ValueError(
            f"{name} has shape {tuple(found.shape)}: it must have a row for each of "
            f"{x.shape[0]} spectra"
        )
    if any_if_readable(~namespace(x).isfinite(found)):
        raise ValueError(f"{name} has NaN or infinite values: let it return finite ones")
    keeps_axis = found.shape == x.shape == stage.x.shape
    return Stage(found, stage.channels if keeps_axis else Channels(), stage.analytes)
