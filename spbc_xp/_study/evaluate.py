"""The paper's study: which correction, at which lam, predicts best?"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._base.arrays import namespace, stop_gradient, to_numpy, widened
from .._base.devices import on_their_device
from .._base.messages import diverted, progress_bar
from .._base.protocols import Array, ArrayLike, TableLike
from .._base.transfer import move_to
from .._methods import checks
from .._methods.analytes import encode
from .._methods.arguments import Breaks, Numbers, Options
from .._methods.batch import as_batch
from .._methods.catalogue import METHODS, UNSUPERVISED, check_options
from .._methods.layout import layout_of
from .protocol import CONTROLS, SCHEMES, Protocol
from .splits import CALIBRATION, group_codes, partition
from .summary import summarise

if TYPE_CHECKING:
    import pandas as pd

_WITHOUT_ANALYTES = ("none", "eilers", "asls", "airpls", "arpls", "savgol", "emsc")
_WITH_ANALYTES = (*SCHEMES, "covariate")
_COLUMNS = ("n_components", "mard", "r2", "rmse")


@dataclass(frozen=True, eq=False)
class Study:
    """The outcome of `evaluate`. Printing it shows the summary.

    Attributes:
        scores: A pandas table with the columns method, diff_order, lam, split, n_components,
            mard (in percent), r2 and rmse. Order and lam are empty where they do not apply.
        summary: What won, and by how much, in plain words.
        n_dropped: How many rows were left out because their target is missing.
    """

    scores: pd.DataFrame = field(repr=False)
    summary: str
    n_dropped: int

    def __str__(self) -> str:
        return self.summary


@on_their_device
def evaluate(
    X: ArrayLike,
    y: ArrayLike,
    analytes: TableLike | None = None,
    *,
    methods: Sequence[str] | None = None,
    lam: Numbers = (1.0, 1e2, 1e4, 1e6),
    diff_order: int | Sequence[int] = (1, 2),
    positions: ArrayLike | None = None,
    stiffness: Numbers | None = None,
    breaks: Breaks | None = None,
    n_splits: int = 200,
    fractions: tuple[float, float, float] = (0.45, 0.05, 0.5),
    max_components: int = 20,
    groups: TableLike | None = None,
    seed: int = 0,
    savgol: tuple[int, int, int] = (15, 2, 1),
    options: Mapping[str, Options] | None = None,
    progress: bool = True,
) -> Study:
    """Predict `y` by PLS after each correction, over many random splits of the rows.

    Args:
        X: Spectra, (samples, channels), in any Array API library.
        y: The target. Rows where it is NaN are dropped and counted.
        analytes: Other measured quantities, as for `spbcn`. Without them, only the unsupervised
            methods run.
        methods: Any of "none", "savgol", "emsc", "covariate", the unsupervised methods, and
            "spbcn" or "spbci" with "-full" or "-partial". The default leaves out only
            "iarpls", "lsrpls" and "psalsa".
        positions: As for `eilers`, like the next two. They apply to every penalised method. EMSC
            follows `positions`; the Savitzky-Golay filter follows their order, and `breaks`.
        stiffness: A value for each spectrum serves only the unsupervised methods.
        breaks: The indices of channels that start a piece.
        fractions: The shares of calibration, tuning and validation rows.
        groups: A label for each row. Rows with one label stay on one side of every split.
        savgol: The filter's window, polynomial degree and derivative.
        options: Further arguments by method, such as `{"spbci": {"shrink": 1.0}}`.
        progress: Show a bar if the run is long.
    """
    import pandas as pd

    x, target, a, codes, stiff, n_dropped = _usable_rows(X, y, analytes, groups, stiffness)
    names = _method_names(methods, a is not None)
    orders = [checks.difference_order(order) for order in dict.fromkeys(np.ravel(diff_order))]
    lams = list(dict.fromkeys(checks.lam_grid(lam).tolist()))
    for name, extra in (options or {}).items():
        checks.one_of("a key of options", name, METHODS)
        check_options(name, extra)
    layout = layout_of(x, max(orders), positions, breaks)
    if stiff is not None and stiff.shape[0] > 1 and not set(names).isdisjoint(SCHEMES):
        raise ValueError(
            "stiffness has values for each spectrum, but the supervised methods take one for all: "
            "give one for each channel, or leave those out of methods"
        )
    shared = {"positions": positions, "stiffness": stiff, "breaks": breaks}
    by_method = {name: {**shared, **(options or {}).get(name, {})} for name in METHODS}
    shortest = np.diff([0, *layout.breaks, x.shape[1]]).min()
    if "savgol" in names and not 0 <= savgol[2] <= savgol[1] < savgol[0] <= shortest:
        raise ValueError(
            f"savgol is {savgol}: it needs derivative <= degree < window <= {shortest} channels"
        )
    seed, limit = (
        checks.whole_number("seed", seed, 0),
        checks.whole_number("max_components", max_components, 1),
    )
    parts = _splits(codes, fractions, checks.whole_number("n_splits", n_splits, 1), seed)
    notes = _remarks_on_target(to_numpy(target), None if a is None else to_numpy(a))
    protocol = Protocol(x, target, a, parts, codes, lams, limit, seed, savgol, by_method, layout)

    runs = [(name, order) for name in names for order in ([None] if name in CONTROLS else orders)]
    tables = []
    with progress_bar(len(runs) * n_splits, "evaluating", progress) as bar:
        for name, order in runs:
            caught: list[str] = []
            with diverted(caught.append):
                scores = protocol.scores(name, order, bar.update)
            for warning in caught[:1]:
                problem = re.split(r"[;.] ", warning.removeprefix(f"{name}: "))[0]
                notes.append(f"Warning from {name} at order {order}: {problem}.")
            for value, block in zip([np.nan] if order is None else lams, scores, strict=True):
                keys = {"method": name, "diff_order": order, "lam": value, "split": range(n_splits)}
                tables.append(pd.DataFrame(keys | dict(zip(_COLUMNS, block.T, strict=True))))
    table = pd.concat(tables, ignore_index=True).astype(
        {"diff_order": "Int64", "n_components": int}
    )
    return Study(table, summarise(table, parts, n_dropped, notes), n_dropped)


class _Rows(NamedTuple):
    x: Array
    y: Array
    analytes: Array | None
    groups: np.ndarray
    stiffness: Array | None
    n_dropped: int


def _usable_rows(
    X: object, y: object, analytes: object, groups: object, stiffness: object
) -> _Rows:
    batch = as_batch(stop_gradient(X), -1, 2)
    xp, x = namespace(batch.rows), widened(batch.rows)
    m = x.shape[0]
    y = np.where(y.mask, np.nan, y.data) if isinstance(y, np.ma.MaskedArray) else y
    target = to_numpy(checks.real_array("y", y)).astype(float)
    if target.shape not in (batch.shape, (m,), (m, 1)) or np.isinf(target).any():
        raise ValueError(
            f"y must hold one finite value, or NaN, for each of the {m} spectra; its shape is "
            f"{target.shape}" + (". X looks transposed" if target.size == x.shape[1] != m else "")
        )
    known = ~np.isnan(target.ravel())
    target = target.ravel()[known]
    if np.unique(target).size < 2:
        raise ValueError("y has fewer than two different values: there is nothing to predict")
    if batch.masked is not None and batch.masked.any():
        raise ValueError("X has masked values: drop those spectra or channels")
    batch.refuse_non_finite(move_to(~known[:, None], x, xp.bool), "Drop those spectra or channels.")
    rows, a = xp.nonzero(move_to(known, x, xp.bool))[0], None
    if analytes is not None:
        a = encode(stop_gradient(analytes), batch.shape, x, allow_missing=True)[0]
        lacking = np.flatnonzero(np.isnan(to_numpy(a)).any(axis=1) & known)
        if lacking.size:
            raise ValueError(
                f"analytes are missing for {lacking.size} spectra, first in row {lacking[0]}: "
                "drop those spectra, or set their target to NaN"
            )
        a = xp.take(a, rows, axis=0)
    stiff = batch.stiffness(stop_gradient(stiffness))
    if stiff is not None and stiff.shape[0] > 1:
        stiff = xp.take(stiff, rows, axis=0)
    codes = group_codes(groups, m)[known]
    return _Rows(xp.take(x, rows, axis=0), move_to(target, x), a, codes, stiff, m - target.size)


def _method_names(methods: Sequence[str] | None, has_analytes: bool) -> list[str]:
    if methods is None:
        return [*_WITHOUT_ANALYTES, *(_WITH_ANALYTES if has_analytes else ())]
    names = [methods] if isinstance(methods, str) else list(dict.fromkeys(methods))
    for name in names or [""]:
        checks.one_of("each of methods", name, (*CONTROLS, *UNSUPERVISED, *SCHEMES))
        if name in _WITH_ANALYTES and not has_analytes:
            raise ValueError(f"methods has {name!r}, which needs analytes: pass them, or drop it")
    return names


def _splits(groups: np.ndarray, fractions: Sequence[float], count: int, seed: int) -> np.ndarray:
    if len(fractions) != 3 or not min(fractions) > 0 or abs(sum(fractions) - 1) > 1e-6:
        raise ValueError(f"fractions must be three positive shares that sum to 1; got {fractions}")
    samples = np.unique(groups).size
    if samples >= 5:
        parts = partition(groups, tuple(fractions), count, np.random.default_rng(seed))
        if min(np.unique(groups[row == CALIBRATION]).size for row in parts) >= 3:
            return parts
    raise ValueError(
        f"X has {samples} samples or groups with a target, which leaves fewer than 3 to "
        "calibrate on: bring more, or raise the first of fractions"
    )


def _remarks_on_target(y: np.ndarray, a: np.ndarray | None) -> list[str]:
    """Refuses a target that the analytes give away."""
    notes = []
    if a is not None:
        design, centred = a - a.mean(axis=0), y - y.mean()
        design = design / np.maximum(np.abs(design).max(axis=0), 1e-300)
        residual = centred - design @ np.linalg.lstsq(design, centred)[0]
        unexplained = (residual @ residual) / (centred @ centred)
        if unexplained < 1e-6:
            raise ValueError(
                "the target y is also an analyte, or an affine copy of the analytes. Supervision "
                "would leak it into the spectra, and even noise would score R² = 1: "
                "pass other quantities as analytes"
            )
        if unexplained < 0.01:
            notes.append(
                f"The analytes alone explain {1 - unexplained:.2%} of the target's variance, "
                "so the spectra are hardly needed."
            )
    if np.abs(y).min() < 0.05 * np.abs(y).mean() or y.min() < 0 < y.max():
        notes.append(
            "MARD is unreliable here, because some targets are at or near zero: read RMSE instead."
            + (" MARD is empty for a split that holds a zero." if (y == 0).any() else "")
        )
    return notes
