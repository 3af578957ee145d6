"""A fitted calibration, as users hold it."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, overload

import numpy as np

from ..._base import saved_files
from ..._base.protocols import ArrayLike, ResultArray, TableLike
from ..._inputs import checks
from ..._inputs.arguments import NanPolicy
from ..._steps.step import text_of
from . import file
from .predicting import Prediction, PredictionOptions, predict
from .state import CalibrationState

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """Predicts from spectra. Get one from `calibrate` or `load_calibration`.

    It applies to spectra of any library, device and dtype. Printing it shows the summary.
    """

    _state: CalibrationState

    @property
    def summary(self) -> str:
        """The error to expect, that of plain PLS, and which corrections carry the weight."""
        return self._state.summary

    @property
    def rmse(self) -> float | np.ndarray:
        """The error to expect, or one for each column of y."""
        errors = [target.rmse() for target in self._state.targets]
        return np.array(errors) if self._state.has_target_axis else errors[0]

    @property
    def weights(self) -> pd.DataFrame:
        """A pandas table with the columns target, treatment and weight, heaviest first."""
        import pandas as pd

        rows = [
            (target.name, text_of(member.treatment), member.weight)
            for target in self._state.targets
            for member in target.members
        ]
        return pd.DataFrame(rows, columns=["target", "treatment", "weight"])

    @property
    def cross_validation(self) -> pd.DataFrame:
        """A pandas table with the columns target, row (of X), measured, predicted and plain_pls.

        Each row was predicted by a calibration that had not seen it, or its group.
        """
        import pandas as pd

        tables = [
            {"target": t.name, "row": t.rows, "measured": t.measured}
            | {"predicted": t.held_out, "plain_pls": t.by_rivals[0]}
            for t in self._state.targets
        ]
        return pd.concat(map(pd.DataFrame, tables), ignore_index=True)

    def __getstate__(self) -> saved_files.Header:
        return file.header_of(self._state, with_code=True)

    def __setstate__(self, pickled: saved_files.Header) -> None:
        of_0_2_0 = pickled.get("_contents")
        vars(self)["_state"] = of_0_2_0 or file.from_header(pickled, with_code=True)

    def __repr__(self) -> str:
        errors = (f"{target.name}: RMSE {target.rmse():.3g}" for target in self._state.targets)
        return f"<Calibration of {', '.join(errors)}>"

    def __str__(self) -> str:
        return self.summary

    @overload
    def predict(
        self,
        X_new: ArrayLike,
        analytes_new: TableLike | float | str | None = ...,
        *,
        interval: None = ...,
        positions: ArrayLike | None = ...,
        nan_policy: NanPolicy = ...,
        force: bool = ...,
        progress: bool = ...,
    ) -> ResultArray: ...

    @overload
    def predict(
        self,
        X_new: ArrayLike,
        analytes_new: TableLike | float | str | None = ...,
        *,
        interval: float | Literal[True],
        positions: ArrayLike | None = ...,
        nan_policy: NanPolicy = ...,
        force: bool = ...,
        progress: bool = ...,
    ) -> Prediction: ...

    def predict(
        self,
        X_new: ArrayLike,
        analytes_new: TableLike | float | str | None = None,
        *,
        interval: float | None = None,
        positions: ArrayLike | None = None,
        nan_policy: NanPolicy = "raise",
        force: bool = False,
        progress: bool = True,
    ) -> ResultArray | Prediction:
        """A value for each spectrum, or a row of values if y had columns. Each is made by itself.

        Unusual spectra get a warning, or with `interval` a flag. Those that are grossly outside the
        calibration get NaN. Spectra in another unit are refused, and so is a calibration that is no
        better than the mean.

        Args:
            X_new: Spectra, with the channels last, on the axis of the calibration. Pass what
                `io.read` returns, or a labelled table: their axis and unit are then checked, and
                their channels may come in any order. The result is in their library and dtype, or
                in float64 if float32 would round it by over a hundredth of its error.
            analytes_new: Their measured analytes, if the calibration was given any. A partial
                scheme needs none, and always uses its estimates.
            interval: A level such as 0.95, to get a `Prediction`. True stands for 0.95.
            positions: Their axis, which is checked against the calibration's.
            nan_policy: "omit" gives NaN for a spectrum with missing values, instead of an error.
            force: Give numbers in all those cases, though they may mean nothing.
            progress: Show a bar if the run is long.

        Examples:
            >>> import spbc_xp as sx
            >>> data = sx.datasets.simulate(50, 200)
            >>> X, y = data.spectra, data.analytes["a"]
            >>> calibration = sx.calibrate(X[:40], y[:40], treatment="asls(lam=1e4)")
            >>> found = calibration.predict(X[40:], interval=0.95)
            >>> found.value.shape, found.lower.shape, found.unusual.shape
            ((10,), (10,), (10,))
        """
        level = None
        if interval is not None and interval is not False:
            level = 0.95 if interval is True else interval
            level = checks.number("interval", level, positive=True, below=1)
        request = PredictionOptions(
            level, positions, nan_policy, checks.flag("force", force), progress
        )
        return predict(X_new, analytes_new, self._state, request)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned .npz file, without pickle, which `load_calibration` reads.

        Args:
            path: The file's whole name. No ending is added.

        Examples:
            >>> import spbc_xp as sx
            >>> data = sx.datasets.simulate(50, 200)
            >>> X, y = data.spectra, data.analytes["a"]
            >>> calibration = sx.calibrate(X[:40], y[:40], treatment="asls(lam=1e4)")
            >>> calibration.save("calibration.npz")
        """
        file.write(path, self._state)


def load_calibration(path: str | os.PathLike[str]) -> Calibration:
    """Read a calibration written by `Calibration.save` of this or an earlier release.

    Args:
        path: The file.

    Examples:
        >>> import spbc_xp as sx
        >>> data = sx.datasets.simulate(50, 200)
        >>> X, y = data.spectra, data.analytes["a"]
        >>> calibration = sx.calibrate(X[:40], y[:40], treatment="asls(lam=1e4)")
        >>> calibration.save("calibration.npz")
        >>> sx.load_calibration("calibration.npz").predict(X[40:]).shape
        (10,)
    """
    return Calibration(file.read(path))
