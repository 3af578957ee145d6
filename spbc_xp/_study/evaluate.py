"""The paper's study: which correction, at which lam, predicts best?"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, cast

import numpy as np

from .._base.arrays import is_array, to_numpy
from .._base.devices import on_their_device
from .._base.messages import diverted, progress_bar, warn
from .._base.protocols import ArrayLike, TableLike
from .._methods import checks
from .._methods.arguments import Breaks, Numbers, Options, Peaks
from .._methods.catalogue import METHODS, SWEPT, UNPENALISED, UNSUPERVISED, check_options, defaults
from .._methods.layout import layout_of
from .protocol import CONTROLS, SCHEMES, Protocol
from .samples import Samples, remarks_on_target, samples
from .splits import CALIBRATION, partition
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
            With polynomials, `snip` or `mor`, their order or window follows in a column.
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
    peaks: Peaks = "up",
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
            "spbcn" or "spbci" with "-full" or "-partial". The default has the first four,
            "eilers", "asls", "airpls", "arpls" and the supervised ones.
        lam: The values to try, with each `diff_order`, in the penalised methods.
        positions: As for `eilers`, like the next two. They apply to each method that takes them.
            EMSC follows `positions`; the Savitzky-Golay filter follows their order, and `breaks`.
        stiffness: A value for each spectrum serves only the unsupervised methods.
        breaks: The indices of channels that start a piece.
        peaks: "up" or "down", for the methods that tell peaks from baseline.
        fractions: The shares of calibration, tuning and validation rows.
        groups: A label for each row. Rows with one label stay on one side of every split.
        savgol: The filter's window, polynomial degree and derivative.
        options: Further arguments by method, such as `{"spbci": {"shrink": 1.0}}`. A list of
            orders or windows, as in `{"modpoly": {"poly_order": [2, 4]}}`, is tried in turn.
        progress: Show a bar if the run is long.
    """
    import pandas as pd

    data = samples(X, y, analytes, groups)
    x, a = data.x, data.analytes
    names = _method_names(methods, a is not None)
    orders = [checks.difference_order(v) for v in dict.fromkeys(np.ravel(diff_order).tolist())]
    if not orders:
        raise ValueError("diff_order is empty: give 1, 2 or both")
    lams = list(dict.fromkeys(checks.lam_grid(lam).tolist()))
    shared = data.arguments({"positions": positions, "stiffness": stiffness, "breaks": breaks})
    layout = layout_of(x, max(orders), cast("ArrayLike | None", shared["positions"]), breaks)
    checks.peak_sign(peaks)
    by_method = _options_by_method(
        data, shared | {"peaks": peaks}, {} if options is None else options, names
    )
    if "savgol" in names:
        _check_savgol(savgol, int(np.diff([0, *layout.breaks, x.shape[1]]).min()))
    seed = checks.whole_number("seed", seed, 0)
    limit = checks.whole_number("max_components", max_components, 1)
    parts = _splits(data.groups, fractions, checks.whole_number("n_splits", n_splits, 1), seed)
    notes = remarks_on_target(to_numpy(data.y), None if a is None else to_numpy(a))
    protocol = Protocol(
        x, data.y, a, parts, data.groups, lams, limit, seed, savgol, by_method, layout
    )

    runs = [
        (name, order)
        for name in names
        for order in ([None] if name in CONTROLS or name in UNPENALISED else orders)
    ]
    tables = []
    with progress_bar(len(runs) * n_splits, "evaluating", progress) as bar:
        for name, order in runs:
            caught: list[str] = []
            with diverted(caught.append):
                scores = protocol.scores(name, order, bar.update)
            for warning in caught[:1]:
                problem = re.split(r"[;.] ", warning.removeprefix(f"{name}: "))[0]
                where = "" if order is None else f" at order {order}"
                notes.append(f"Warning from {name}{where}: {problem}.")
            key, values = protocol.sweep(name)
            for value, block in zip(values, scores, strict=True):
                keys = {
                    "method": name,
                    "diff_order": order,
                    "lam": np.nan,
                    "split": range(n_splits),
                }
                found = dict(zip(_COLUMNS, block.T, strict=True))
                tables.append(pd.DataFrame(keys | found | {key: value}))
    table = pd.concat(tables, ignore_index=True)
    counts = {name: "Int64" for name in ("diff_order", *SWEPT) if name in table and name != "lam"}
    table = table.astype({**counts, "n_components": int})
    table["rmse"] *= data.y_unit
    n_dropped = data.batch.rows.shape[0] - x.shape[0]
    return Study(table, summarise(table, parts, n_dropped, notes), n_dropped)


def _options_by_method(
    data: Samples, shared: dict[str, object], options: Mapping[str, Options], names: list[str]
) -> dict[str, dict[str, object]]:
    example = 'such as {"spbci": {"shrink": 1.0}}'
    if not isinstance(options, Mapping) or not all(
        isinstance(v, Mapping) for v in options.values()
    ):
        raise TypeError(f"options must give each method a dict of its arguments, {example}")
    for name, extra in options.items():
        checks.one_of("a key of options", name, METHODS)
        check_options(name, extra)
        if extra.get("axis", -1) not in (-1, 1):
            raise ValueError(f"options gives {name} an axis: put the channels of X last instead")
        for key in sorted(extra.keys() & {"lam", "diff_order"} if name not in UNPENALISED else ()):
            warn(f"options gives {name} a {key}, which is ignored: pass {key} to evaluate itself")
    by_method = {
        name: {key: value for key, value in shared.items() if key in defaults(name)}
        | data.arguments(options.get(name, {}))
        for name in METHODS
    }
    for name in {name.partition("-")[0] for name in names if name in SCHEMES}:
        stiffness = by_method[name]["stiffness"]
        if is_array(stiffness) and stiffness.shape[0] > 1:
            raise ValueError(
                "stiffness has values for each spectrum, but the supervised methods take one for "
                "all: give one for each channel, or leave those out of methods"
            )
    return by_method


def _check_savgol(savgol: tuple[int, int, int], channels: int) -> None:
    if np.shape(savgol) != (3,) or np.asarray(savgol).dtype.kind not in "iu":
        raise ValueError(f"savgol must be three integers: window, degree, derivative; got {savgol}")
    if not 0 <= savgol[2] <= savgol[1] < savgol[0] <= channels:
        raise ValueError(
            f"savgol is {savgol}: it needs derivative <= degree < window <= {channels} channels. "
            'Pass another savgol, or leave "savgol" out of methods'
        )


def _method_names(methods: Sequence[str] | None, has_analytes: bool) -> list[str]:
    if methods is None:
        return [*_WITHOUT_ANALYTES, *(_WITH_ANALYTES if has_analytes else ())]
    names = [methods] if isinstance(methods, str) else list(dict.fromkeys(methods))
    if not names:
        raise ValueError("methods is empty: name at least one, or leave it out for the usual ones")
    for name in names:
        checks.one_of("each of methods", name, (*CONTROLS, *UNSUPERVISED, *SCHEMES))
        if name in _WITH_ANALYTES and not has_analytes:
            raise ValueError(f"methods has {name!r}, which needs analytes: pass them, or drop it")
    return names


def _splits(groups: np.ndarray, fractions: Sequence[float], count: int, seed: int) -> np.ndarray:
    shares = np.asarray(fractions)
    are_numbers = shares.shape == (3,) and shares.dtype.kind in "iuf"
    if not (are_numbers and shares.min() > 0 and abs(shares.sum() - 1) <= 1e-6):
        raise ValueError(f"fractions must be three positive shares that sum to 1; got {fractions}")
    different = np.unique(groups).size
    what = f"X has {different} {'samples' if different == groups.size else 'groups'} with a target"
    if different < 5:
        raise ValueError(f"{what}, and a study needs at least 5: bring more")
    parts = partition(groups, tuple(fractions), count, np.random.default_rng(seed))
    if min(np.unique(groups[row == CALIBRATION]).size for row in parts) < 3:
        raise ValueError(
            f"{what}, which leaves fewer than 3 to calibrate on: bring more, or raise the first "
            "of fractions"
        )
    return parts
