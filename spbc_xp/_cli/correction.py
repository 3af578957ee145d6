"""The treatment that `spbc-xp correct` was given, in memory or streaming alike."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from .._base.arrays import namespace, to_numpy
from .._base.messages import flag_of, listing, warn
from .._base.protocols import Array
from .._inputs.analytes import encode_rows
from .._inputs.signal_units import check_unit, direction_of, is_in_percent
from .._methods.axis_steps import CROP, within
from .._methods.catalogue import BASELINES
from .._methods.despike import spikes_between
from .._methods.result import Fit
from .._methods.stage import Stage, TrainingRows
from .._steps import file as treatment_file
from .._steps.expected import ExpectedSpectra
from .._steps.parsing import checked_steps, steps_of
from .._steps.running import after, arguments, in_turn
from .._steps.step import Step, Steps, around_conversion, needs_new_analytes, text_of
from ..io._geometry import SweptValues
from ..io._spectra import Spectra
from . import axis, inputs
from .arguments import SETTINGS
from .resampling import Resampler


class Correction:
    def __init__(self, args: Namespace) -> None:
        self.args, flags = args, axis.steps_of_flags(args)
        settings = {key: v for key in (*SETTINGS, "peaks") if (v := getattr(args, key)) is not None}
        if args.region:
            settings["regions"] = [list(map(axis.plain, ends)) for ends in args.region]
        self.expected: ExpectedSpectra | None = None
        if args.model is None:
            tunes_asls = (settings.keys() - {"peaks"}) & BASELINES["asls"].defaults.keys()
            usual = "eilers" if args.region else "asls" if tunes_asls else "auto"
            usual = "spbcn" if args.analyte else usual
            steps = steps_of(usual if args.method is None else args.method, "method")
            steps = _with_settings(steps, settings)
        else:
            steps, self.expected = treatment_file.read(args.model)
            is_other = args.method not in (None, *(step.name for step in steps))
            if settings or is_other or args.exclude or args.spacing or args.breaks:
                raise ValueError(
                    "--model fixes the method and its settings: leave those options out"
                )
        self.is_fitted = self.expected is not None
        crops = [s for s in (*flags * (not self.is_fitted), *steps) if s.method is CROP]
        if len(crops) > 1:
            raise ValueError("the treatment crops already: leave --range out")
        # A saved treatment may hold what a flag says again.
        flags = tuple(s for s in flags if s.text() not in [step.text() for step in steps])
        self.steps: Steps = (*crops, *(s for s in (*flags, *steps) if s.method is not CROP))
        self.analytes = self._named_analytes()
        self.is_percent = False
        onto = None if self.expected is None else self.expected.axis.positions
        if args.resample and self.is_fitted and onto is None:
            raise ValueError("--resample needs the model's axis, and it has none: leave it out")
        self.resampler = Resampler(self.steps, onto)

    def _named_analytes(self) -> list[str]:
        given: list[str] = self.args.analyte
        if self.expected is not None:
            is_needed = needs_new_analytes(self.steps)
            return inputs.analytes_for(self.expected.encoding if is_needed else (), given)
        takers = [step for step in self.steps if step.needs_analytes]
        names = given or list(dict.fromkeys(key for step in takers for key in step.analytes))
        if takers and not names:
            raise ValueError(f"{takers[0].name} needs a measured analyte: add --analyte COLUMN")
        if names and not takers:
            raise ValueError(f"--analyte needs --method spbcn or spbci; {self} uses none")
        if names:
            named = {"analytes": names if len(names) > 1 else names[0]}
            self.steps = tuple(step.given(named) for step in self.steps)
        return names

    def __str__(self) -> str:
        return text_of(self.steps, "...")

    @property
    def baselines(self) -> list[Step]:
        return [step for step in self.steps if step.method.is_baseline]

    @property
    def sweep(self) -> SweptValues:
        """It has no values unless a step was given a list."""
        for step in (step for step in self.steps if step.sweep is not None):
            return SweptValues(str(step.method.swept), to_numpy(step.sweep).ravel().tolist())
        return SweptValues("", [])

    @property
    def makers(self) -> tuple[Steps, Steps]:
        """The steps that make the corrected spectra, and those ahead of the first baseline."""
        return self.steps, tuple(takewhile(lambda step: not step.method.is_baseline, self.steps))

    def step_that_pools(self) -> Step | None:
        """One that must learn from all the files: for results that compare, or to be saved."""
        learning = (s for s in self.steps if s.learns and not s.method.mends_spikes)
        pooling = (s for s in learning if self.args.save_model or not s.method.chooses_lam)
        return None if self.is_fitted else next(pooling, None)

    def to_save(self, fitted: Correction) -> tuple[Steps, ExpectedSpectra | None]:
        """Where each file had its own axis, the next may too, unless a step has learned it."""
        is_free = self.args.into_folder and not (self.args.resample or self.is_fitted)
        if is_free and self.step_that_pools() is None:
            return self.steps, None
        return fitted.steps, fitted.expected

    def of(self, whole: Spectra) -> Corrected:
        """Correct spectra that are in memory, as they were read."""
        args, spectra = self.args, self.checked(whole)
        is_alive = np.isfinite(spectra.values).any(axis=1)
        table = inputs.analytes(spectra, self.analytes, is_alive) if self.analytes else None
        stage = self.stage(inputs.on_device(spectra.values, args.backend, args.device), table)
        training = None if self.is_fitted else TrainingRows.all_of(len(spectra.values))
        treated = Treated.by(self.steps, stage, training)
        self.keep(treated.steps)
        if not to_numpy(treated.has_worked()).any():
            self.refuse_total_failure()
        arrays = [treated.x, treated.baseline] if args.baselines else [treated.x]
        stacks = [to_numpy(x).reshape(-1, len(spectra.values), x.shape[-1]) for x in arrays]
        return Corrected(self, spectra, stage, treated, table, stacks)

    def checked(self, whole: Spectra) -> Spectra:
        """`meet` all the spectra, crop them, and refuse values that are missing."""
        self.is_kept = self.meet(whole)
        spectra = whole._cropped(self.is_kept)
        told = self.first_arguments(self.stage(spectra.values))
        if told["nan_policy"] != "omit":
            remedy = "pass --omit-missing, or cover them with --exclude"
            if self.is_fitted:
                remedy = "mend them, or pass --omit-missing"
            inputs.refuse_missing(spectra, told["exclude"] is not None and told["exclude"], remedy)
        if not np.isfinite(spectra.values).any():
            self.refuse_total_failure()
        return spectra

    def refuse_total_failure(self) -> NoReturn:
        files = (
            "" if self.args.into_folder else f" of {listing([p.name for p in self.args.files], 2)}"
        )
        raise ValueError(
            f"no spectrum{files} could be corrected, so nothing was written: each has too few "
            "values left, after missing and excluded ones, or values that overflow"
        )

    @property
    def _needs_direction(self) -> bool:
        steps = around_conversion(self.steps)[0] * (not self.is_fitted)
        return any("peaks" in step.allowed and "peaks" not in step.options for step in steps)

    def direction_of(self, spectra: Spectra) -> str | None:
        """That of one file among others, if it matters and only the shape can show it."""
        is_open = self._needs_direction and direction_of(spectra._unit) is None
        return spectra._direction_by_shape if is_open else None

    def meet(self, whole: Spectra) -> np.ndarray:
        """Take in some spectra as they were read. Returns flags of the channels that are kept."""
        n, positions = whole.axis.size, whole.axis if whole._has_axis else None
        if any(step.method.unit for step in self.steps):  # so that all parts of a stream agree
            self.is_percent = "%" in whole._unit or bool(is_in_percent(whole.values))
        if self.expected is not None:
            self.expected = self.expected.or_for(self.steps, n, positions)
            return self._checked_against(self.expected, whole)
        self.expected = ExpectedSpectra.of(self.steps, n, positions, whole._unit)
        kept = self.expected.kept
        is_kept = axis.announced(whole.axis, np.ones(n, bool) if kept is None else kept)
        if self._needs_direction and axis.peaks(self.args, whole, self.steps) == "down":
            self.steps = _pointing_down(self.steps)
        return is_kept

    def _checked_against(self, expected: ExpectedSpectra, whole: Spectra) -> np.ndarray:
        span, places = self.args.range, whole.axis
        known = places if whole._has_axis else None
        is_kept = within(places, *span) if span else expected.kept_of(places.size, known)
        own = places[axis.announced(places, is_kept, by_model=not span)]
        check_unit(whole._unit, expected.unit)
        has_axes = whole._has_axis and expected.axis.positions is not None
        if expected.axis.order_of(own.size, None, own if has_axes else None, "model") is not None:
            raise ValueError("the order of these channels differs from the model's: fit anew")
        if not has_axes:
            warn("the model or the file has no axis, so only the number of channels was checked")
        if expected.kept is None and not is_kept.all():  # so that the text says all that was done
            ends = np.quantile(expected.stage(own).axis, [0, 1]).tolist()
            self.steps = (axis.step_at(CROP, ends), *self.steps)
        return is_kept

    def stage(self, x: Array, table: pd.DataFrame | None = None) -> Stage:
        """With the analytes as numbers. A first fit settles how they are encoded."""
        assert self.expected is not None
        analytes = None
        if table is not None:
            known = self.expected.encoding if self.is_fitted else None
            table = table if known is None else inputs.named_as_fitted(table, known)
            analytes, encoding = encode_rows(table, (len(table),), x.shape[-1], known)
            self.expected = self.expected._replace(encoding=encoding)
        return self.expected.stage(x, analytes, self.is_percent)._replace(workers=self.args.workers)

    def first_arguments(self, stage: Stage) -> dict[str, Any]:
        """What the first step that a missing value could hinder is told about the channels."""
        leading, later = self._around_first()
        stage = after(tuple(step for step in leading if step.method.is_about_the_axis), stage)
        told = {
            "exclude": stage.channels.exclude,
            "nan_policy": "omit" if stage.omits_missing else "raise",
        }
        if not later:
            return told
        options = {key: value for key, value in later[0].options.items() if key != "regions"}
        return told | arguments(replace(later[0], options=options), stage)

    def prepared(self, stage: Stage) -> Stage:
        """The spectra as that step gets them."""
        return after(self._around_first()[0], stage)

    def _around_first(self) -> tuple[Steps, Steps]:
        methods = (step.method for step in self.steps)
        leading = takewhile(lambda m: m.is_about_the_axis or m.mends_spikes or m.unit, methods)
        count = len(list(leading))
        return self.steps[:count], self.steps[count:]

    def keep(self, fitted: Sequence[Step]) -> None:
        """The steps, once they have learned."""
        for step in fitted if not self.is_fitted else ():
            if step.method.chooses_lam and step.learned:
                print(f"Chose lam = {to_numpy(step.learned['lam']):g}")
        self.steps = tuple(fitted)


def _pointing_down(steps: Steps) -> Steps:
    """That holds for the file, and not for its absorbance."""
    before, later = around_conversion(steps)
    return (*(step.given({"peaks": "down"}) for step in before), *later)


def _with_settings(steps: Steps, settings: dict[str, Any]) -> Steps:
    """An option such as --lam goes to the one step that takes it, and --peaks to all that do."""
    for key, value in settings.items():
        if (key, value) == ("peaks", "down") and around_conversion(steps)[1]:
            steps = _pointing_down(steps)
            continue
        takers = [step for step in steps if key in step.allowed]
        open_ones, flag = [step for step in takers if key not in step.options], flag_of(key)
        if not takers:
            raise ValueError(f"{flag} is no option of {text_of(steps)}: leave it out")
        if not open_ones:
            raise ValueError(f"{flag} is written in --method too: give it once")
        if len(open_ones) > 1 and key != "peaks":
            names = " or ".join(step.name for step in open_ones)
            raise ValueError(f"{flag} could be for {names}: write it in --method, as {key}=")
        if isinstance(value, list) and "auto" in value and not open_ones[0].method.chooses_lam:
            raise ValueError(
                "--lam auto serves eilers and the reweighted methods: for the others, see "
                "spbc-xp evaluate"
            )
        if isinstance(value, list) and "auto" in value and len(set(value)) == 2:
            raise ValueError("--lam auto takes a grid of at least two values, as in auto,1e4,1e6")
        is_one = isinstance(value, list) and len(value) == 1
        steps = tuple(step.given({key: value[0] if is_one else value}) for step in steps)
    # The text then says what the main setting was.
    methods = (step.method for step in steps)
    usual = ({key: v for key, v in m.defaults.items() if v and key == m.swept} for m in methods)
    return checked_steps(tuple(step.pinned() for step in map(Step.given, steps, usual)), "method")


class Treated(NamedTuple):
    steps: Steps  # as fitted
    x: Array
    fits: list[tuple[Step, Fit]]  # of the steps that subtracted a baseline
    spikes: Array  # how many were mended in each spectrum

    @classmethod
    def by(cls, steps: Steps, stage: Stage, training: TrainingRows | None = None) -> Treated:
        xp, done, x, fits = namespace(stage.x), list[Step](), stage.x, []
        spikes = xp.zeros_like(x[..., 0], dtype=xp.int32)
        for step, found in in_turn(steps, stage, training):
            if step.method.mends_spikes:
                spikes = spikes + spikes_between(x, found.x)
            is_changed = found.x.shape[-1] != x.shape[-1] and not step.method.makes_axis
            done, x = [*done, step], found.x
            fits += [] if found.fit is None else [(step, found.fit)]
            if is_changed:
                raise ValueError(
                    f"{step.name} changes the channels, so it serves only calibrate and evaluate"
                )
        return cls(tuple(done), x, fits, spikes)

    @property
    def baseline(self) -> Array:
        """The first, for each result of any sweep."""
        return namespace(self.x).broadcast_to(self.fits[0][1].baseline, self.x.shape)

    def has_worked(self) -> Array:
        """For each spectrum."""
        xp = namespace(self.x)
        flags = xp.any(xp.isfinite(self.x), axis=-1)
        for _, fit in self.fits:
            flags = flags & xp.all(xp.isfinite(fit.baseline), axis=-1)
        return flags


class Corrected(NamedTuple):
    """A batch, before and after."""

    correction: Correction  # as it was fitted to these
    spectra: Spectra  # once cropped
    stage: Stage  # the same, as the first step got them
    treated: Treated
    analytes: pd.DataFrame | None
    #: The results and any baselines, each (values of a sweep, m, n). A stream keeps none.
    stacks: Sequence[np.ndarray] = ()
