"""--resample, which brings files onto one axis: a model's, or else one that they all cover."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._base.arrays import to_numpy
from .._inputs.labels import same_axis
from .._inputs.scans import scans_of
from .._methods.axis_steps import BREAK_AT, EXCLUDE
from .._methods.despike import spikes_between
from .._methods.resample import MODELS_REACH, ROUNDING, Resampling
from .._methods.stage import Stage
from .._steps.running import after
from .._steps.step import Steps
from ..io._batches import refuse_mixed_units
from ..io._spectra import Spectra
from .axis import channels_of


class File(NamedTuple):
    path: Path
    spectra: Spectra


def by_axis(files: Sequence[File]) -> list[list[File]]:
    """Those that share one, together."""
    groups: dict[int, list[list[File]]] = {}
    starts: dict[int, list[float]] = {}
    for file in files:
        axis = file.spectra.axis
        alike, firsts = groups.setdefault(axis.size, []), starts.setdefault(axis.size, [])
        nearest = np.argsort(np.abs(np.array(firsts) - axis[0]), kind="stable")[:8]
        found = (alike[i] for i in nearest if _share_an_axis(alike[i][0].spectra, file.spectra))
        if (group := next(found, None)) is None:
            alike.append(group := [])
            firsts.append(axis[0])
        group.append(file)
    return [group for alike in groups.values() for group in alike]


def _share_an_axis(first: Spectra, second: Spectra) -> bool:
    units = {spectra.units.get("axis", "") for spectra in (first, second)} - {""}
    is_alike = len(units) < 2 and first._has_axis == second._has_axis
    return is_alike and same_axis(first.axis, second.axis)


class Resampler:
    """`steps` are those that follow. They say where the breaks are, and whether to despike."""

    def __init__(self, steps: Steps, onto: np.ndarray | None = None) -> None:
        self._axis_steps = tuple(step for step in steps if step.method in (BREAK_AT, EXCLUDE))
        self._mending = tuple(replace(s, learned={}) for s in steps if s.method.mends_spikes)[:1]
        self._onto, self.spikes = onto, 0

    def __call__(
        self, files: Sequence[File], fail: Callable[[Sequence[Path], ValueError], None]
    ) -> list[File]:
        for path in (file.path for file in files if not file.spectra._has_axis):
            fail([path], ValueError("it has no axis, so it cannot be resampled"))
        usable = [file for file in files if file.spectra._has_axis]
        if not usable:
            return []
        refuse_mixed_units(*zip(*usable, strict=True))
        groups, done = by_axis(usable), dict[Path, File]()
        onto = _common_axis(groups) if self._onto is None else self._onto
        for group in groups:
            try:
                done |= {file.path: file for file in self._resampled(group, onto)}
            except ValueError as error:
                fail([file.path for file in group], error)
        if done:
            print(
                f"Resampled onto {onto.size} channels from {onto[0]:g} to {onto[-1]:g}", flush=True
            )
        return [done[file.path] for file in usable if file.path in done]

    def _resampled(self, group: list[File], onto: np.ndarray) -> list[File]:
        first = group[0].spectra
        if same_axis(first.axis, onto):
            return [File(path, own._on_axis(onto, own.values)) for path, own in group]
        channels = channels_of(self._axis_steps, first)
        resampling = Resampling.between(first.axis, onto, channels.breaks, MODELS_REACH)
        if (lacking := onto[resampling.scans < 0]).size:
            raise ValueError(
                f"the axis, from {first.axis[0]:g} to {first.axis[-1]:g}, has nothing at "
                f"{lacking.size} of the model's positions, from {lacking[0]:g} to {lacking[-1]:g}: "
                "fit anew, with a --range that both cover"
            )
        x = np.concatenate([file.spectra.values for file in group])
        # Interpolation would widen a spike until it passed for a band.
        mended = after(self._mending, Stage(x, channels)).x
        self.spikes += int(to_numpy(spikes_between(x, mended)).sum()) if self._mending else 0
        ends = np.cumsum([len(file.spectra.values) for file in group])[:-1]
        parts = np.split(to_numpy(resampling.applied(mended)), ends)
        return [
            File(f.path, f.spectra._on_axis(onto, v)) for f, v in zip(group, parts, strict=True)
        ]


def _common_axis(groups: Sequence[Sequence[File]]) -> np.ndarray:
    """The most usual one, as far as all the files cover it."""
    onto = max(groups, key=len)[0].spectra.axis
    for path, spectra in (group[0] for group in groups):
        is_covered = np.any(
            [scan.covers(onto, ROUNDING) for scan in scans_of(spectra.axis)], axis=0
        )
        if is_covered.sum() < 3:
            raise ValueError(
                f"--resample: {path}, from {spectra.axis[0]:g} to {spectra.axis[-1]:g}, shares no "
                f"range with the other files, from {onto[0]:g} to {onto[-1]:g}: take it separately"
            )
        onto = onto[is_covered]
    return onto
