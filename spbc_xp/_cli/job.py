"""What `spbc-xp correct` was asked to do, whether it then works in memory or streams."""

from __future__ import annotations

import contextlib
import dataclasses
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from .._base.arrays import to_numpy
from .._base.atomic import Drafts, together
from .._base.messages import warn
from .._base.protocols import ArrayLike
from .._methods.arguments import NanPolicy
from .._methods.catalogue import SMOOTHERS, SUPERVISED, SWEPT, defaults, swept
from .._methods.labels import same_axis
from .._methods.layout import Layout
from .._methods.model import Model, load_model
from .._methods.result import Fit
from .._study.select import select_lam
from ..io._spectra import Sweep, listing
from . import inputs, spacing

_METHOD_OPTIONS = (
    *SWEPT,
    *("diff_order", "p", "k", "asymmetric_coef", "ridge", "shrink", "max_iter", "tol", "peaks"),
    *("num_std", "use_original", "mask_initial_peaks"),
    *("decreasing", "filter_order", "smooth_half_window", "segments"),
)


class Job:
    def __init__(self, args: Namespace) -> None:
        self.args = args
        paths = {
            name: getattr(args, name)
            for name in ("output", "baselines", "plot", "compare", "save_model")
        }
        self.outputs: dict[str, Path] = {name: path for name, path in paths.items() if path}
        inputs.check_outputs(args, list(self.outputs.values()))
        self.options: dict[str, Any] = {
            k: getattr(args, k) for k in _METHOD_OPTIONS if getattr(args, k) is not None
        }
        self.nan_policy: NanPolicy = "omit" if args.omit_missing else "raise"
        self.model = None if args.model is None else load_model(args.model)
        self.analytes: list[str] = args.analyte
        if self.model is None:
            self.method = args.method or ("spbcn" if self.analytes else "asls")
            self._check_for_fitting()
        else:
            self.method = self.model.method
            self._check_for_applying(self.model)
        for name in ("plot", "compare"):
            inputs.check_figure(f"--{name}", self.outputs.get(name))

    def _check_for_fitting(self) -> None:
        args, supervised = self.args, self.method in SUPERVISED
        for name in self.options.keys() - defaults(self.method).keys():
            raise ValueError(
                f"--{name.replace('_', '-')} is no option of {self.method}: leave it out"
            )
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
    def draws(self) -> bool:
        return bool(self.args.plot or self.args.compare)

    @property
    def chooses_lam(self) -> bool:
        return "auto" in self.options.get("lam", [])

    @property
    def sweep(self) -> Sweep:
        """It has no values if the method goes without them, or if lam is still to be chosen."""
        if self.model is not None:
            return Sweep("lam", [float(value) for value in np.ravel(self.model.lam)])
        key = swept(self.method)
        return Sweep(key, [] if self.chooses_lam else self.options.get(key, []))

    @property
    def has_direction(self) -> bool:
        return "peaks" in defaults(self.method)

    def meet_axis(self, axis: np.ndarray, has_axis: bool) -> np.ndarray | bool:
        """Check the axis against the model, if any, and return the excluded channels."""
        self._positions = tuple(axis.tolist()) if has_axis else None
        if self.model is not None:
            self._check_axis(self.model, axis)
            if self.model._steps is None:
                in_order = Layout(self.model._permutation).in_order(axis)
                spacing.warn_if_uneven(to_numpy(in_order), list(self.model._breaks))
            return False if self.model._excluded is None else to_numpy(self.model._excluded)
        self.options |= spacing.penalty_options(self.args, axis, has_axis)
        if self.args.exclude:
            self.options["exclude"] = inputs.in_ranges(axis, self.args.exclude)
        return np.asarray(self.options.get("exclude", False))

    def _check_axis(self, model: Model, axis: np.ndarray) -> None:
        known = model._positions is not None and self._positions is not None
        fitted = np.array(model._positions) if known else np.arange(model.coefficients.shape[-2])
        if fitted.size != axis.size or (known and not same_axis(fitted, axis)):
            ours, theirs = (
                f"{a.size} channels" + known * f" from {a[0]:g} to {a[-1]:g}"
                for a in (axis, fitted)
            )
            raise ValueError(
                f"the axis of these spectra ({ours}) differs from the model's ({theirs}): "
                "resample them, or fit anew"
            )
        if not known:
            warn("the model or the file has no axis, so only the number of channels was checked")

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

    def for_model(self, table: pd.DataFrame) -> pd.DataFrame:
        return table if self.model is None else inputs.named_as_fitted(table, self.model._encoding)

    @contextlib.contextmanager
    def drafts(self) -> Iterator[Drafts]:
        """The outputs appear together at the end, or not at all."""
        with together(self.outputs.values()) as drafts:
            yield drafts
        name, values = self.sweep
        setting = f", {name} = {', '.join(f'{value:g}' for value in values)}" * bool(values)
        paths = ", ".join(map(str, self.outputs.values()))
        print(f"Corrected with {self.method}{setting}; wrote {paths}")

    def write_extras(
        self, drafts: Drafts, fit: Fit, table: pd.DataFrame | None, names: list[str]
    ) -> None:
        if self.args.save_model and fit.model is not None:
            with drafts.of(self.args.save_model) as (draft,):
                dataclasses.replace(fit.model, _positions=self._positions).save(draft)
        if not self.draws:
            return
        from . import figures

        positions = None if self._positions is None else np.array(self._positions)
        if self.args.plot:
            colours = None if table is None else table.iloc[:, 0].rename(self.analytes[0])
            with drafts.of(self.args.plot) as (draft,):
                figures.of_fit(fit, self.sweep, positions, colours, names).savefig(draft, dpi=110)
        if self.args.compare:
            with drafts.of(self.args.compare) as (draft,):
                figures.of_methods(fit, positions, self.options, names).savefig(draft, dpi=110)

    def refuse_total_failure(self) -> NoReturn:
        raise ValueError(
            f"no spectrum of {listing([path.name for path in self.args.files], 2)} could be "
            "corrected, so nothing was written: each has too few values left, after missing and "
            "excluded ones, or values that overflow"
        )
