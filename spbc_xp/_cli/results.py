"""What `spbc-xp correct` writes beside the spectra, and how its outputs appear."""

from __future__ import annotations

import contextlib
import dataclasses
from argparse import Namespace
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NoReturn

import numpy as np
import pandas as pd

from .._base.files import Drafts, together
from .._base.options import flag_of
from .._methods.result import Fit
from .._methods.supervised.model import Model
from .._methods.supervised.model_file import is_saved
from ..io._choice import listing
from ..io._geometry import Geometry
from . import outputs
from .settings import Settings

if TYPE_CHECKING:
    from ..plot._maps import Band


class Results:
    def __init__(self, args: Namespace) -> None:
        self.args = args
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

    @property
    def draws_spectra(self) -> bool:
        return bool((self.args.plot and not self.args.band) or self.args.compare)

    @contextlib.contextmanager
    def drafts(self, settings: Settings) -> Iterator[Drafts]:
        """The outputs appear together at the end, or not at all."""
        with together(self.paths) as drafts:
            yield drafts
        name, values = settings.sweep
        setting = f", {name} = {', '.join(f'{value:g}' for value in values)}" * bool(values)
        paths = ", ".join(map(str, self.paths))
        print(f"Corrected with {settings.method}{setting}; wrote {paths}")

    def write_model(
        self, drafts: Drafts, model: Model | None, positions: np.ndarray | None, unit: str
    ) -> None:
        if self.args.save_model and model is not None:
            axis = None if positions is None else tuple(positions.tolist())
            with drafts.of(self.args.save_model) as (draft,):
                dataclasses.replace(model, _positions=axis, _unit=unit or model._unit).save(draft)

    def draw_spectra(
        self,
        drafts: Drafts,
        settings: Settings,
        fit: Fit,
        positions: np.ndarray | None,
        table: pd.DataFrame | None,
        names: list[str],
    ) -> None:
        from . import figures

        if self.args.plot and not self.args.band:
            colours = None if table is None else table.iloc[:, 0].rename(settings.analytes[0])
            with drafts.of(self.args.plot) as (draft,):
                figures.of_fit(fit, settings.sweep, positions, colours, names).savefig(
                    draft, dpi=110
                )
        if self.args.compare:
            with drafts.of(self.args.compare) as (draft,):
                figures.of_methods(fit, positions, settings.options, names).savefig(draft, dpi=110)

    def refuse_total_failure(self) -> NoReturn:
        raise ValueError(
            f"no spectrum of {listing([path.name for path in self.args.files], 2)} could be "
            "corrected, so nothing was written: each has too few values left, after missing and "
            "excluded ones, or values that overflow"
        )

    def band(self, settings: Settings, axis: np.ndarray, geometry: Geometry) -> Band | None:
        """Fails now, rather than after the work, if it cannot be mapped."""
        if self.args.band is None:
            return None
        from ..plot._maps import Band

        if len(settings.sweep.values) > 1:
            raise ValueError(
                f"--band maps one correction: give {flag_of(settings.sweep.name)} one value"
            )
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
