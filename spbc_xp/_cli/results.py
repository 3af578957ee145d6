"""What `spbc-xp correct` writes beside the spectra, and how its outputs appear."""

from __future__ import annotations

import contextlib
from argparse import Namespace
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NoReturn

import numpy as np
import pandas as pd

from .._base.files import Drafts, together
from .._base.messages import flag_of
from .._base.saved_files import is_saved
from .._methods.stage import Stage
from .._steps import file as treatment_file
from ..io._choice import listing
from ..io._geometry import Geometry
from . import outputs
from .correction import Correction, Treated

if TYPE_CHECKING:
    from ..plot._maps import Band


class Results:
    def __init__(self, args: Namespace, correction: Correction) -> None:
        self.args, self.correction = args, correction
        self.paths = outputs.check_paths(
            args,
            (args.output, outputs.are_results),
            (args.baselines, outputs.are_results),
            (args.plot, outputs.is_figure),
            (args.compare, outputs.is_figure),
            (args.save_model, is_saved),
        )
        outputs.check_figure("--plot", args.plot)
        outputs.check_figure("--compare", args.compare)
        if args.band and not args.plot:
            raise ValueError("--band says what --plot is to map: add --plot FILE")
        baselines = correction.baselines
        swept = [s for s in correction.steps if s.sweep is not None]
        if args.baselines and len(baselines) != 1:
            raise ValueError(
                f"--baselines needs a treatment with one baseline method, and {correction} has "
                f"{len(baselines)}: leave it out"
            )
        if args.plot and not args.band and not (baselines and swept in ([], baselines[:1])):
            raise ValueError(
                f"--plot draws the first baseline of a treatment, and {correction} has none, or "
                "sweeps another step: leave it out"
            )

    @property
    def draws_spectra(self) -> bool:
        return bool((self.args.plot and not self.args.band) or self.args.compare)

    @contextlib.contextmanager
    def drafts(self) -> Iterator[Drafts]:
        """The outputs appear together at the end, or not at all."""
        with together(self.paths) as drafts:
            yield drafts
        print(f"Corrected with {self.correction}\nWrote {', '.join(map(str, self.paths))}")

    def write_treatment(self, drafts: Drafts) -> None:
        if self.args.save_model:
            with drafts.of(self.args.save_model) as (draft,):
                treatment_file.write(draft, self.correction.steps, self.correction.expected)

    def draw_spectra(
        self,
        drafts: Drafts,
        stage: Stage,
        treated: Treated,
        positions: np.ndarray | None,
        table: pd.DataFrame | None,
        names: list[str],
    ) -> None:
        """`stage` has the spectra as they were before."""
        from . import figures

        if self.args.plot and not self.args.band:
            fit, colours = treated.fits[0][1], None if table is None else table.iloc[:, 0]
            with drafts.of(self.args.plot) as (draft,):
                figure = figures.of_fit(fit, self.correction.sweep, positions, colours, names)
                figure.savefig(draft, dpi=110)
        if self.args.compare:
            told = self.correction.first_arguments(stage)
            with drafts.of(self.args.compare) as (draft,):
                figures.of_methods(stage.x, positions, told, names).savefig(draft, dpi=110)

    def refuse_total_failure(self) -> NoReturn:
        raise ValueError(
            f"no spectrum of {listing([path.name for path in self.args.files], 2)} could be "
            "corrected, so nothing was written: each has too few values left, after missing and "
            "excluded ones, or values that overflow"
        )

    def band(self, axis: np.ndarray, geometry: Geometry) -> Band | None:
        """Fails now, rather than after the work, if it cannot be mapped."""
        if self.args.band is None:
            return None
        from ..plot._maps import Band

        if len(self.correction.sweep.values) > 1:
            flag = flag_of(self.correction.sweep.name)
            raise ValueError(f"--band maps one correction: give {flag} one value")
        if len(geometry.shape) != 2:
            raise ValueError(
                f"--band needs a map with two dimensions, and these spectra have the shape "
                f"{geometry.shape}: leave it out, or give them columns x and y that make a grid"
            )
        return Band(self.args.band, axis)

    def draw_band(
        self,
        drafts: Drafts,
        band: Band,
        areas: Sequence[np.ndarray],
        geometry: Geometry,
        units: dict[str, str],
    ) -> None:
        """`areas` are those before and after correction."""
        from . import figures

        with drafts.of(self.args.plot) as (draft,):
            figures.of_band(band, areas, geometry, units).savefig(draft, dpi=110)
