"""The checked rows of a study or a calibration: those that have a target."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from .._base.arrays import any_if_readable, namespace, stop_gradient, to_numpy, widened
from .._base.arrays.transfer import move_to
from .._base.messages import Message, argument
from .._base.protocols import Array, ArrayLike
from .._inputs import checks
from .._inputs.analytes import (
    Encoding,
    as_table,
    declared_categories,
    encode,
    finite_beside,
    names_of,
)
from .._inputs.arguments import Breaks
from .._inputs.batch import Batch, as_batch, either
from .._inputs.classes import ClassColumn, class_column, holds_classes
from .._inputs.footers import footer_length, names_statistic
from .._inputs.labels import beside_rows, is_pandas
from .._inputs.layout import break_indices, layout_of
from .._inputs.quantities import numbers_in
from .._mathematics.linalg import magnitude
from .._methods.stage import Channels, Stage
from .._steps.step import paired
from .replicates import replicates_of
from .row_names import RowNames, row_names
from .splits import group_codes

if TYPE_CHECKING:
    import pandas as pd


class Samples(NamedTuple):
    x: Array  # with zeros in the excluded channels
    y: np.ndarray  # (m, targets), with NaN for what was not measured
    names: list[str]
    has_target_axis: bool
    analytes: Array | None
    encoding: Encoding
    groups: np.ndarray
    exclude: np.ndarray | None  # (n,)
    batch: Batch  # of all rows
    kept: Array
    columns: dict[str, np.ndarray]  # what else is known of each row, such as its ID
    footer: list[str]  # the labels of rows that summed up the others
    classes: ClassColumn | None  # if so, y has a column of 0 and 1 for each
    row_names: RowNames  # of all rows

    def grouped(self, x: Array, has_groups: bool) -> tuple[np.ndarray, list[str]]:
        """The groups that were given, or else those of replicates; and remarks on the rows."""
        notes = [f"{', '.join(self.footer)}: left out, as summary row(s)."] * bool(self.footer)
        if has_groups:
            return self.groups, notes
        y = self.y if self.classes is None else self.classes.known_codes[:, None] * 1.0
        found = replicates_of(x, y, self.columns, self.classes is not None)
        return found.groups, notes + found.remarks

    def arguments(self, options: Mapping[str, object]) -> dict[str, object]:
        """A method's options, for the rows that are kept."""
        return paired(options, self.batch, self.kept)

    def stage(self, positions: ArrayLike | None, breaks: Breaks | None) -> Stage:
        """The spectra, ready for a treatment."""
        given = self.batch.labels.positions(positions)
        places = None if given is None else np.array(to_numpy(checks.unmasked("positions", given)))
        starts, axis = break_indices(breaks, self.x.shape[1]), self.batch.labels.axis
        layout_of(self.x, 1, places, starts or None)  # which checks them
        channels = Channels(places, starts, self.exclude, places if axis is None else axis)
        return Stage(self.x, channels, self.analytes, self.encoding, is_for_regression=True)


def samples(
    X: object,
    y: object,
    analytes: object,
    groups: object,
    exclude: object = None,
    *,
    several: bool = False,
) -> Samples:
    """With `several`, y may have columns or be classes, and X as few channels as it likes."""
    shape, least = tuple(checks.as_array("X", X).shape), 1 if several else 3
    if len(shape) < 2 or shape[-1] < least:
        raise ValueError(
            f"X has shape {shape}: pass a row for each sample, and {least} or more channels as "
            "columns"
        )
    batch = as_batch(stop_gradient(X), -1, checks.MinChannels(least, "a regression"))
    xp, x = namespace(batch.rows), widened(batch.rows)
    y, footer = paired_with(batch, y), _footer(batch)
    cells, names, has_target_axis = target_columns(batch, y, several)
    columns = columns_beside(X, y, names, len(cells))
    classes = _classes(y, cells, names, len(footer)) if several else None
    target = _numbers(cells, names) if classes is None else classes.indicators
    target[len(target) - len(footer) :] = np.nan
    known = ~np.isnan(target).all(axis=1)
    dropped, excluded = move_to(~known[:, None], x, xp.bool), _excluded(batch, exclude)
    ignored = either(None if excluded is None else move_to(excluded, x, xp.bool), dropped)
    masked = batch.excluded(None, "raise")
    if masked is not None and any_if_readable(masked & ~ignored):
        raise ValueError("X has masked values: drop those spectra or channels")
    otherwise = (", or cover them with ", argument("exclude")) * several
    batch.refuse_non_finite(ignored, Message("Drop those spectra or channels", *otherwise, "."))
    kept, a, encoding = xp.nonzero(~dropped[:, 0])[0], None, cast(Encoding, ())
    if analytes is not None:
        table, encoding = encode(stop_gradient(analytes), batch)
        a = finite_beside(
            to_numpy(table), np.empty((0, 0), float), ~known[:, None], "set their target to NaN"
        )
        a = xp.take(move_to(a, x), kept, axis=0)
    codes = group_codes(batch.labels.per_spectrum("groups", groups), known.size, known)[known]
    x = x if excluded is None else xp.where(ignored, 0.0, x)
    x = x if known.all() else xp.take(x, kept, axis=0)
    return Samples(
        x,
        target[known],
        names if classes is None else list(map(str, classes.labels)),
        has_target_axis or classes is not None,
        a,
        encoding,
        codes,
        excluded,
        batch,
        kept,
        {name: values[known] for name, values in columns.items()},
        footer,
        classes,
        row_names(columns, known.size),
    )


def paired_with(batch: Batch, y: object) -> object:
    """In the order of X. If both have IDs, a spectrum that y has no row for gets NaN."""
    if y is None:
        raise TypeError("y is None: pass the quantity to predict, with a value for each spectrum")
    ids = batch.labels.axes[0].labels if len(batch.labels.axes) == 2 else None
    if is_pandas(y) and ids is not None and len((table := cast("pd.Series", y)).index) != len(ids):
        are_ids = table.index.is_unique and (table.index.dtype.kind != "i" or table.index.name)
        y = table.reindex(ids) if are_ids and ids.isin(table.index).any() else y
    return batch.labels.per_spectrum("y", stop_gradient(y))


def columns_beside(X: object, y: object, names: list[str], count: int) -> dict[str, np.ndarray]:
    """What is known of each row, other than the targets of these names."""
    columns = beside_rows(y) | beside_rows(X)
    return {k: v for k, v in columns.items() if k not in names and len(v) == count}


def _footer(batch: Batch) -> list[str]:
    """The reader leaves these out of a file, but pandas does not."""
    rows = batch.labels.axes[0].labels if len(batch.labels.axes) == 2 else None
    if rows is None or not names_statistic(rows[-1]):
        return []
    return list(map(str, rows[len(rows) - footer_length([rows], to_numpy(batch.rows)) :]))


def _excluded(batch: Batch, exclude: object) -> np.ndarray | None:
    if exclude is None:
        return None
    flags = np.array(to_numpy(batch.flags(exclude)))
    if (flags != flags[0]).any():
        raise ValueError(
            "exclude differs between spectra, but a calibration takes one for all: pass "
            f"{flags.shape[1]} booleans, one for each channel"
        )
    if flags.all():
        raise ValueError("exclude covers every channel: True is for those to leave out")
    return flags[0] if flags.any() else None


def target_columns(batch: Batch, y: object, several: bool) -> tuple[np.ndarray, list[str], bool]:
    """Its (m, targets) cells as they were given, their names, and whether y had columns."""
    m, n = batch.rows.shape
    given = to_numpy(as_table(y, "y"))
    has_axis = given.shape not in (batch.shape, (m,))
    has_rows = given.shape[:-1] in (batch.shape, (m,)) and given.size > 0
    if has_axis and not (has_rows and (several or given.size == m)):
        remedy = "give one value, or NaN, for each"
        if given.size == n != m:
            remedy = "X looks transposed, so pass X.T"
        elif has_rows:
            remedy = "study one target at a time"
        elif several and given.shape[1:] == (m,):
            remedy = "put each target in a column"
        raise ValueError(f"y has shape {given.shape}, but X has {m} spectra: {remedy}")
    count = given.size // m
    names = [
        name or (f"y[:, {j}]" if count > 1 else "y")
        for j, name in enumerate(names_of(y, batch.shape, count, None))
    ]
    if len(set(names)) < count:
        raise ValueError(f"y has the columns {names!s:.200}: give each a name of its own")
    return given.reshape(m, count), names, has_axis


def _classes(y: object, cells: np.ndarray, names: list[str], footer: int) -> ClassColumn | None:
    """None if the targets are numbers."""
    for name, column, is_declared in zip(
        names, cells.T, declared_categories(y, len(names)), strict=True
    ):
        if is_declared or holds_classes(name, column):
            if len(names) > 1:
                raise ValueError(
                    f"{name} holds classes, which go with no other target: calibrate it alone"
                )
            found = class_column(name, column[: len(column) - footer], is_declared)
            return found._replace(codes=np.r_[found.codes, np.full(footer, -1)])
    return None


def reference_values(cells: np.ndarray, names: list[str]) -> np.ndarray:
    table = np.stack([numbers_in("y", column).astype(float) for column in cells.T], axis=1)
    for row, place in np.argwhere(np.isinf(table))[:1]:
        name = names[place] if len(names) > 1 else "y"
        raise ValueError(f"{name} is infinite in row {row}: write NaN to leave that row out")
    return table


def _numbers(cells: np.ndarray, names: list[str]) -> np.ndarray:
    table = reference_values(cells, names)
    for name, target in zip(names if len(names) > 1 else "y", table.T, strict=True):
        if np.isnan(target).all():
            raise ValueError(f"{name} is missing for every spectrum: there is nothing to predict")
        if np.unique(target[~np.isnan(target)]).size < 2:
            raise ValueError(
                f"{name} has fewer than two different values: there is nothing to predict"
            )
    return table


def remarks_on_leaks(y: np.ndarray, a: np.ndarray, name: str = "y") -> list[str]:
    """Refuses a target that the analytes give away."""
    y, a = (v / np.asarray(magnitude(v, axis=0)) for v in (y, a))
    design, centred = a - a.mean(axis=0), y - y.mean()
    design = design / np.asarray(magnitude(design, axis=0))
    coefficients, _, rank, _ = np.linalg.lstsq(design, centred)
    if rank >= y.size - 1:
        raise ValueError(
            f"analytes has {a.shape[1]} columns or categories for {y.size} spectra, so they "
            "can reproduce any target, and would leak it: pass fewer analytes"
        )
    residual = centred - design @ coefficients
    unexplained = (residual @ residual) / (centred @ centred)
    if unexplained < 1e-6:
        raise ValueError(
            f"the target {name} is also an analyte, or an affine copy of the analytes. Supervision "
            "would leak it into the spectra, and even noise would score R² = 1: "
            "pass other quantities as analytes"
        )
    if unexplained >= 0.01:
        return []
    return [
        f"The analytes alone explain {1 - unexplained:.2%} of the variance of {name}, "
        "so the spectra are hardly needed."
    ]
