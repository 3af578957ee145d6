"""The method and settings that `spbc-xp correct` was given, in memory or streaming alike."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from .._base.arrays import to_numpy
from .._base.options import flag_of
from .._base.protocols import ArrayLike
from .._inputs.arguments import NanPolicy
from .._methods.catalogue import METHODS, SMOOTHERS, SUPERVISED, SWEPT, defaults, has_windows, swept
from .._methods.lam.select import select_lam
from .._methods.result import Fit
from .._methods.supervised.model import Model, load_model
from ..io import Spectra
from ..io._geometry import SweptValues
from . import inputs, spacing

_METHOD_OPTIONS = (
    *SWEPT,
    *("diff_order", "p", "k", "asymmetric_coef", "ridge", "shrink", "max_iter", "tol", "peaks"),
    *("num_std", "use_original", "mask_initial_peaks"),
    *("decreasing", "filter_order", "smooth_half_window", "segments"),
)


class Settings:
    def __init__(self, args: Namespace) -> None:
        self.args = args
        self.options: dict[str, Any] = {
            k: getattr(args, k) for k in _METHOD_OPTIONS if getattr(args, k) is not None
        }
        self.nan_policy: NanPolicy = "omit" if args.omit_missing else "raise"
        self.model = None if args.model is None else load_model(args.model)
        self.analytes: list[str] = args.analyte
        self.unit = ""
        if self.model is None:
            self.method = args.method or ("spbcn" if self.analytes else "asls")
            self._check_for_fitting()
        else:
            self.method = self.model.method
            self._check_for_applying(self.model)

    def _check_for_fitting(self) -> None:
        args, supervised = self.args, self.method in SUPERVISED
        for name in self.options.keys() - defaults(self.method).keys():
            raise ValueError(f"{flag_of(name)} is no option of {self.method}: leave it out")
        if supervised and not self.analytes:
            raise ValueError(f"{self.method} needs a measured analyte: add --analyte COLUMN")
        if not supervised and (self.analytes or args.save_model):
            option = "--analyte" if self.analytes else "--save-model"
            raise ValueError(
                f"{option} needs --method spbcn or spbci; {self.method} learns nothing"
            )
        if self.chooses_lam and self.method not in SMOOTHERS:
            raise ValueError(
                "--lam auto serves eilers and the reweighted methods: "
                "for the others, see spbc-xp evaluate"
            )
        if self.chooses_lam and len(set(args.lam)) == 2:
            raise ValueError("--lam auto takes a grid of at least two values, as in auto,1e4,1e6")
        if (usual := defaults(self.method)[key := swept(self.method)]) is not None:
            self.options.setdefault(key, [usual])
        self.options["nan_policy"] = self.nan_policy

    def _check_for_applying(self, model: Model) -> None:
        args = self.args
        if (
            self.options
            or args.exclude
            or args.spacing
            or args.breaks
            or args.method not in (None, model.method)
        ):
            raise ValueError("--model fixes the method and its settings: leave those options out")
        self.analytes = inputs.analytes_for(model._encoding, self.analytes)

    @property
    def chooses_lam(self) -> bool:
        return "auto" in self.options.get("lam", [])

    @property
    def sweep(self) -> SweptValues:
        """It has no values if the method goes without them, or if lam is still to be chosen."""
        if self.model is not None:
            return SweptValues("lam", [float(value) for value in np.ravel(self.model.lam)])
        key = swept(self.method)
        return SweptValues(key, [] if self.chooses_lam else self.options.get(key, []))

    @property
    def fitted_positions(self) -> np.ndarray | None:
        positions = None if self.model is None else self.model._positions
        return None if positions is None else np.array(positions)

    def meet(self, whole: Spectra, axis: np.ndarray) -> np.ndarray | bool:
        """Take in some spectra as they were read, and their axis once it is cropped.

        They are checked against the model, if any. Returns the excluded channels.
        """
        args, has_axis, self.unit = self.args, whole._has_axis, whole._unit
        if self.model is not None:
            inputs.check_against(self.model, axis, has_axis, self.unit)
            return False if self.model._excluded is None else to_numpy(self.model._excluded)
        self.options |= spacing.penalty_options(args, axis, has_axis, has_windows(self.method))
        if args.exclude:
            self.options["exclude"] = inputs.in_ranges(axis, args.exclude, "--exclude")
        if "peaks" in defaults(self.method):
            self.options["peaks"] = inputs.peaks(args, whole)
        return np.asarray(self.options.get("exclude", False))

    def settle_lam(self, x: ArrayLike) -> None:
        if self.chooses_lam:
            options = dict(self.options)
            options["lam"] = [value for value in options["lam"] if value != "auto"] or None
            choice = select_lam(x, SMOOTHERS[self.method], workers=self.args.workers, **options)
            self.options["lam"] = [choice.lam]
            print(f"Chose lam = {choice.lam:g} by the {choice.criterion} criterion")

    def method_options(self) -> dict[str, object]:
        name, values = self.sweep
        return self.options | {name: values[0]} if len(values) == 1 else dict(self.options)

    def fitted(self, x: ArrayLike, table: pd.DataFrame | None, model: Model | None) -> Fit:
        """By the model if there is one, and otherwise by the method."""
        workers = self.args.workers
        if model is not None:
            analytes = self.for_model(table)
            return model.apply(x, analytes, nan_policy=self.nan_policy, workers=workers)
        arrays = (x,) if table is None else (x, table)
        return METHODS[self.method](*arrays, workers=workers, **self.method_options())

    def for_model(self, table: pd.DataFrame) -> pd.DataFrame:
        return table if self.model is None else inputs.named_as_fitted(table, self.model._encoding)
