"""New spectra that come with reference values, for checking or adjusting a calibration."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._base.arrays import allowing_float64, stop_gradient, to_numpy
from ..._base.arrays.devices import on_their_device
from ..._base.protocols import ArrayLike
from ..._inputs.batch import as_batch
from ..._inputs.classes import among
from ..._inputs.labels import labels_of, places_of
from ..._methods.stage import Stage
from ..row_names import RowNames, row_names
from ..samples import columns_beside, paired_with, reference_values, target_columns
from .predicting import ANY_WIDTH, beside_float64, checked_stage, in_blocks, refuse_another_unit
from .state import CalibrationState
from .suspects import misses_of

LEAST_FOR_SLOPE = 5


class References(NamedTuple):
    """The arrays have an entry for each row that has a whole spectrum and some reference value."""

    rows: np.ndarray
    measured: np.ndarray  # (rows, targets) with NaN, or (rows, 1) labels
    predicted: np.ndarray  # (rows, targets), or (rows, classes) probabilities
    is_unusual: np.ndarray
    is_foreign: np.ndarray
    names: RowNames  # of all rows
    notes: list[str]

    def of_target(self, column: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Its rows of X, and their predicted and measured values."""
        known = ~np.isnan(self.measured[:, column])
        return self.rows[known], self.predicted[known, column], self.measured[known, column]

    def subset(self, flags: np.ndarray) -> References:
        arrays = self.rows, self.measured, self.predicted, self.is_unusual, self.is_foreign
        rows, measured, predicted, unusual, foreign = (values[flags] for values in arrays)
        return References(rows, measured, predicted, unusual, foreign, self.names, self.notes)


@on_their_device
def references(
    X: ArrayLike, y: object, analytes: object, positions: object, state: CalibrationState
) -> tuple[References, Stage]:
    """Also the spectra of those rows."""
    refuse_another_unit(labels_of(X).unit, state, "")
    with allowing_float64(X):
        batch = as_batch(stop_gradient(beside_float64(X)), -1, ANY_WIDTH)
        y = paired_with(batch, y)
        cells, given, _ = target_columns(batch, y, several=True)
        measured, has_value = _in_order(cells, given, state)
        names = row_names(columns_beside(X, y, given, len(cells)), len(cells))
        stage, lacking = checked_stage(batch, analytes, state, positions, "omit", ~has_value)
        is_whole = ~to_numpy(lacking)[:, 0]
        if not (rows := np.flatnonzero(has_value & is_whole)).size:
            raise ValueError(
                "no row has both a reference value and a spectrum without missing values: give "
                "y a value for some of the spectra"
            )
        stage = stage.rows(rows)
        value, distance, is_foreign = map(to_numpy, in_blocks(state, stage, progress=False))
    broken = names.listed(np.flatnonzero(has_value & ~is_whole))
    notes = [f"Left out, as their spectra have missing values: {broken}."] * bool(broken)
    flags = ~(distance[:, 0] <= 1) | is_foreign[:, 0], is_foreign[:, 0]
    return References(rows, measured[rows], value, *flags, names, notes), stage


def _in_order(
    cells: np.ndarray, given: list[str], state: CalibrationState
) -> tuple[np.ndarray, np.ndarray]:
    """A column for each target, by name or else by place; and flags of the rows with a value."""
    wanted = state.target_names
    places = [(places_of(name, given) or [-1])[0] for name in wanted]
    if max(places) < 0:
        have_names = not any(name == "y" or name.startswith("y[:, ") for name in (*given, *wanted))
        if len(given) != len(wanted) or (have_names and len(wanted) > 1):
            raise ValueError(
                f"y has the column(s) {given!s:.200}, but the calibration predicts {wanted}: give "
                "a column for each, or name the columns as the calibration does"
            )
        places = list(range(len(wanted)))
    if state.classifier:
        labels = np.fromiter(among(state.classifier.labels, cells[:, places[0]]), object)
        return labels[:, None], np.array([label is not None for label in labels])
    values = reference_values(cells[:, [max(p, *places) if p < 0 else p for p in places]], wanted)
    values = np.where(np.array(places) < 0, np.nan, values)
    return values, ~np.isnan(values).all(axis=1)


def sample_count(measured: np.ndarray) -> int:
    """Scans of one sample share its reference value, and so its error."""
    return int(np.unique(measured).size)


def slope_of(values: np.ndarray, against: np.ndarray) -> float:
    if not (size := np.ptp(against)):
        return math.nan
    centred = (against - against.mean()) / size
    return float(centred @ ((values - values.mean()) / size) / (centred @ centred))


def are_far_off(predicted: np.ndarray, measured: np.ndarray, promised: float) -> np.ndarray:
    """Far from a line that one bad row cannot move, or from the bias if they are few."""
    from scipy.stats import siegelslopes

    count, slope = sample_count(measured), 1.0
    if count >= LEAST_FOR_SLOPE and np.ptp(predicted):
        step = -(-measured.size // 1000)  # its time grows with the square
        slope = float(siegelslopes(measured[::step], predicted[::step]).slope)
    slope = slope if slope > 0 else 1.0
    line = slope * predicted + np.median(measured - slope * predicted)
    is_off = misses_of(line, measured, count, promised).are_suspect
    return is_off if is_off.mean() < 0.5 else np.zeros_like(is_off)
