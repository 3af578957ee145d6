"""What `spbc-xp correct` writes and says, whether of one batch, a folder or a stream."""

from __future__ import annotations

import contextlib
import functools
from argparse import Namespace
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from .._base.arrays import to_numpy
from .._base.files import Drafts, together
from .._base.messages import Message, OptionError, flag_of, listing, text_of, warn
from .._base.saved_files import is_saved
from .._inputs.signal_units import is_difference
from .._methods.bands import Band
from .._methods.emptiness import are_empty
from .._steps import file as treatment_file
from .._steps.step import unit_after
from ..io._spectra import Spectra
from ..io._write import as_left_by, table_writer_for, with_values, writer_for
from . import outputs
from .areas import Areas, areas_in, table_of
from .correction import Corrected, Correction


class Results:
    def __init__(self, args: Namespace, correction: Correction) -> None:
        self.args, self.correction = args, correction
        of_spectra = [] if args.into_folder else [args.output, args.baselines]
        self.paths = outputs.check_paths(
            args,
            *((path, outputs.are_results) for path in (*of_spectra, args.areas)),
            (args.plot, outputs.is_figure),
            (args.compare, outputs.is_figure),
            (args.save_model, is_saved),
        )
        for path in filter(None, of_spectra):
            writer_for(path)
        outputs.check_figure("--plot", args.plot)
        outputs.check_figure("--compare", args.compare)
        self._check_bands()
        self._check_baselines()
        self.areas: list[Areas] = []
        self.shown: Corrected | None = None  # the largest batch
        self.count = self.empty = self.spikes = 0
        self._texts: dict[str, None] = {}
        self._differences: dict[str, None] = {}
        self._unmeasured: dict[tuple[float, float], tuple[list[str], str]] = {}
        self._wrote: list[str] = []

    def _check_bands(self) -> None:
        args, sweep = self.args, self.correction.sweep
        if args.band and not (args.plot or args.areas):
            raise ValueError("--band says what to measure: add --areas FILE, or add --plot FILE")
        if args.areas and not args.band:
            raise ValueError("--areas needs the bands to measure: add --band FROM:TO for each")
        if args.areas:
            table_writer_for(args.areas)
        if args.band and args.plot and len(sweep.values) > 1:
            raise ValueError(f"--band maps one correction: give {flag_of(sweep.name)} one value")

    def _check_baselines(self) -> None:
        args, correction = self.args, self.correction
        baselines, steps = correction.baselines, correction.steps
        swept = [s for s in steps if s.sweep is not None]
        draws_fit = args.plot and not args.band
        if args.baselines and len(baselines) != 1:
            raise ValueError(
                f"--baselines needs a treatment with one baseline method, and {correction} has "
                f"{len(baselines)}: leave it out"
            )
        if draws_fit and not (baselines and swept in ([], baselines[:1])):
            raise ValueError(
                f"--plot draws the first baseline of a treatment, and {correction} has none, or "
                "sweeps another step: leave it out"
            )
        later = steps[steps.index(baselines[0]) :] if args.baselines or draws_fit else ()
        for step in (step for step in later if step.method.makes_axis):
            raise ValueError(
                f"--baselines and --plot need one axis: put {step.name} before {baselines[0].name}"
            )

    @property
    def draws_spectra(self) -> bool:
        return bool((self.args.plot and not self.args.band) or self.args.compare)

    @contextlib.contextmanager
    def drafts(self) -> Iterator[Drafts]:
        """The outputs appear together at the end, or not at all."""
        with together(self.paths) as drafts:
            yield drafts
        for text in list(self._texts)[:8]:
            print(f"Corrected with {text}")
        print(f"Wrote {', '.join([*self._wrote, *map(str, self.paths)])}")

    def note(self, corrected: Corrected) -> None:
        """Take in a batch."""
        values = corrected.spectra.values
        counts = len(values), are_empty(values).sum(), to_numpy(corrected.treated.spikes).sum()
        self.tally(corrected, *counts)

    def tally(self, shown: Corrected, count: int, empty: int, spikes: int) -> None:
        """`shown` may be a sample of those that were counted."""
        if self.shown is None or len(shown.spectra.values) > len(self.shown.spectra.values):
            self.shown = shown
        self.count, self.empty = self.count + count, self.empty + int(empty)
        self.spikes += int(spikes)
        self._texts[str(shown.correction)] = None
        before = shown.spectra._unit
        if is_difference(unit := unit_after(shown.correction.steps, before)) and unit != before:
            self._differences[unit] = None

    def write(
        self,
        drafts: Drafts,
        paths: Sequence[Path],
        corrected: Corrected,
        spectra: Spectra,
        rows: slice = slice(None),
        label: str = "",
    ) -> None:
        """The `rows` of a batch that are these `spectra`, and any baselines to the second path."""
        correction, spectra = corrected.correction, spectra._cropped(corrected.correction.is_kept)
        described = as_left_by(correction.steps, spectra)
        for path, stack, steps in zip(paths, corrected.stacks, correction.makers, strict=False):
            own = replace(as_left_by(steps, spectra), _treatment=described._treatment)
            with drafts.of(path) as (draft,):
                writer_for(path)(with_values(own, stack[:, rows], correction.sweep), draft)
        if self.args.band:
            before = areas_in(self.bands(spectra.axis, is_raw=True), spectra.values)
            after = areas_in(self.bands(described.axis, label), corrected.stacks[0][:, rows])
            self.areas.append(Areas(label, replace(described, values=before), before, after))

    def bands(self, axis: np.ndarray, label: str = "", is_raw: bool = False) -> list[Band | None]:
        """In a folder, one file may lack a band. Those of the raw spectra are only drawn."""
        found: list[Band | None] = []
        for low, high in self.args.band:
            try:
                found.append(
                    _band(axis.astype(float).tobytes(), low, high, is_raw or not self.args.areas)
                )
            except OptionError as error:
                if not (is_raw or self.args.into_folder):
                    raise
                if not is_raw:
                    self._unmeasured.setdefault((low, high), ([], text_of(error)))[0].append(label)
                found.append(None)
        return found

    def finish(self, drafts: Drafts, wrote: Sequence[str] = ()) -> None:
        """Write all but the spectra."""
        assert self.shown is not None
        args, shown, self._wrote = self.args, self.shown, list(wrote)
        self._report()
        if args.save_model:
            with drafts.of(args.save_model) as (draft,):
                treatment_file.write(draft, *self.correction.to_save(shown.correction))
        if args.areas:
            table = table_of(self.areas, args.band, self.correction.sweep, args.into_folder)
            with drafts.of(args.areas) as (draft,):
                table_writer_for(args.areas)(table, draft)
        if args.plot or args.compare:
            from . import figures

        if args.plot:
            figure = figures.of_bands(self.areas, args.band) if args.band else figures.of_fit(shown)
            with drafts.of(args.plot) as (draft,):
                figure.savefig(draft, dpi=110)
        if args.compare:
            with drafts.of(args.compare) as (draft,):
                figures.of_methods(shown).savefig(draft, dpi=110)

    def _report(self) -> None:
        for labels, reason in self._unmeasured.values():
            if len(labels) == len(self.areas):
                raise OptionError(reason)
            warn(Message(f"{listing(labels, 3)}: an area is left empty, since ", reason))
        if self.empty:
            print(f"{self.empty} of {self.count} spectra are empty: missing, flat or only noise")
        if any(step.method.mends_spikes for step in self.correction.steps):
            print(f"Mended {self.spikes + self.correction.resampler.spikes} spike(s)")
        for unit in self._differences:
            print(
                f"The result is a {unit}, in which a band's depth depends on the light. To avoid "
                'that, start with the step absorbance, as in --method "absorbance + auto"'
            )


@functools.lru_cache(maxsize=64)
def _band(axis: bytes, low: float, high: float, may_be_cut: bool) -> Band:
    """Many files of a folder share one."""
    return Band.on(np.frombuffer(axis), low, high, may_be_cut)
