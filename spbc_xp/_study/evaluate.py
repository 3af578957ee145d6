"""The paper's study: which correction, at which lam, predicts best?"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from .._base.arrays import is_array, to_numpy
from .._base.arrays.devices import on_their_device
from .._base.messages import BaselineWarning, OptionError, diverted, progress_bar
from .._base.protocols import ArrayLike, TableLike
from .._inputs import checks
from .._inputs.arguments import Breaks, Numbers, Options, Peaks
from .._inputs.lams import lam_grid
from .._inputs.layout import layout_of
from .._methods.catalogue import BASELINES, swept_options
from .._steps.step import Step, TreatmentLike, text_of
from .candidates import Candidate, candidates, checked_options, shared_options, sweeps
from .replicates import if_not_replicates
from .samples import Samples, remarks_on_leaks, samples
from .split_scorer import SplitScorer
from .splits import CALIBRATION, partition
from .summary import ScoredTreatment, calibrate_call, ranked, summarise

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = ("n_components", "mard", "r2", "rmse")
_MOST_SPLITS = 10_000
_SAVGOL = "window_length", "polyorder", "deriv"


@dataclass(frozen=True, eq=False)
class Study:
    """The outcome of `evaluate`. Printing it shows the summary.

    Attributes:
        scores: A pandas table with the columns method, diff_order, lam, split, n_components,
            mard (in percent), r2 and rmse. Order and lam are empty where they do not apply.
            With polynomials, `snip` or `mor`, their order or window follows in a column.
        summary: What won, by how much, and the call of `calibrate` that deploys it.
        n_dropped: How many rows were left out because their target is missing.
    """

    scores: pd.DataFrame = field(repr=False)
    summary: str
    n_dropped: int
    # The winner, as a treatment and as the summary deploys it.
    _winner: str = field(default="", repr=False)
    _call: str = field(default="", repr=False)

    def __str__(self) -> str:
        return self.summary


@on_their_device
def evaluate(
    X: ArrayLike,
    y: ArrayLike,
    analytes: TableLike | None = None,
    *,
    methods: Sequence[TreatmentLike] | Mapping[str, TreatmentLike] | None = None,
    lam: Numbers = (1.0, 1e2, 1e4, 1e6),
    diff_order: int | Sequence[int] = (1, 2),
    positions: ArrayLike | None = None,
    stiffness: Numbers | None = None,
    breaks: Breaks | None = None,
    peaks: Peaks = "auto",
    n_splits: int = 200,
    fractions: tuple[float, float, float] = (0.45, 0.05, 0.5),
    max_components: int = 20,
    groups: TableLike | None = None,
    seed: int = 0,
    savgol: tuple[int, int, int] = (15, 2, 1),
    options: Mapping[str, Options] | None = None,
    progress: bool = True,
) -> Study:
    """Compare corrections by how well partial least squares (PLS) predicts `y` after each.

    The rows are split at random many times, into calibration, tuning and validation rows. The
    predictions ŷ of the last are scored by R², by the root mean square error (RMSE), and by the
    mean absolute relative difference:

        MARD = 100 · mean of |ŷ − y| / |y|

    Source: Andries and Nikzad-Langerodi, Chemometrics and Intelligent Laboratory Systems 253
    (2024) 105200.

    Args:
        X: Spectra, (samples, channels), in any Array API library, or what `io.read` returns.
        y: The target. Rows where it is NaN are dropped and counted.
        analytes: Other measured quantities, as for `spbcn`. Without them, only the unsupervised
            methods run.
        methods: A list of treatments, or a dict that names them. Each is one of "none", "savgol",
            "emsc", "covariate", "snv", "normalize", "msc", "smooth", an unsupervised method, or
            "spbcn" or "spbci" with "-full" or "-partial"; a chain such as "snv + asls(p=0.05)";
            your own function of the spectra; a `Treatment` or a transformer, which is fitted on
            the calibration rows of each split; or a tuple, which chains any of those. The default
            has the first four, "eilers", "asls", "airpls", "arpls" and the supervised ones.
        lam: The values to try, with each `diff_order`, in the penalised methods. In a chain they
            go to the first baseline whose lam is not written out.
        diff_order: The orders to try: 1 penalises the baseline's slope, and 2 its curvature.
        positions: Where each channel lies. The default is the axis that comes with X. This and the
            next three go to the methods. EMSC follows `positions`; the Savitzky-Golay filter
            follows their order, and `breaks`.
        stiffness: Multiplies lam. A value for each spectrum serves only the unsupervised methods.
        breaks: The indices of channels that start a piece.
        peaks: "up" or "down", for the methods that tell peaks from baseline. "auto" goes by the
            unit of X.
        n_splits: How many random splits are made.
        fractions: The shares of calibration, tuning and validation rows.
        max_components: The most that PLS may take.
        groups: A label for each row. Rows with one label stay on one side of every split.
            By default replicates are found, and kept together.
        seed: Of the splits.
        savgol: The Savitzky-Golay filter's window, polynomial degree and derivative.
        options: Further arguments by method, such as `{"spbci": {"shrink": 1.0}}`. A list of
            orders or windows, as in `{"modpoly": {"poly_order": [2, 4]}}`, is tried in turn.
        progress: Show a bar if the run is long.

    Returns:
        A `Study`. Print it for the verdict.

    Examples:
        >>> import spbc_xp as sx
        >>> data = sx.datasets.simulate(60, 200)
        >>> methods = ["none", "snv", "asls"]
        >>> study = sx.evaluate(data.spectra, data.analytes["a"], methods=methods, n_splits=10)
        >>> sorted(set(study.scores["method"]))
        ['asls', 'none', 'snv']
    """
    import pandas as pd

    data = samples(X, y, analytes, groups)
    target = data.y[:, 0]
    chosen = candidates(methods, data.analytes is not None)
    chosen = {
        name: tuple(s.with_arrays(data.arguments) for s in own) for name, own in chosen.items()
    }
    steps = [step for treatment in chosen.values() for step in treatment]
    orders = [checks.difference_order(v) for v in dict.fromkeys(np.ravel(diff_order).tolist())]
    if not orders:
        raise ValueError("diff_order is empty: give 1, 2 or both")
    lams = list(dict.fromkeys(lam_grid(lam).tolist()))
    stage = data.stage(positions, breaks)
    layout = layout_of(data.x, max(orders), stage.channels.positions, breaks)
    by_step = _options_by_method(data, shared_options(X, stiffness, peaks), options, steps)
    if any(_SAVGOL[0] in step.allowed and _SAVGOL[0] not in step.options for step in steps):
        _check_savgol(savgol, int(np.diff([0, *layout.breaks, data.x.shape[1]]).min()))
    by_step["savgol"] = dict(zip(_SAVGOL, np.ravel(savgol).tolist(), strict=False))
    runs = [run for item in chosen.items() for run in sweeps(*item, by_step, lams, orders)]
    seed = checks.seed(seed)
    limit = checks.whole_number("max_components", max_components, 1)
    n_splits = checks.whole_number("n_splits", n_splits, 1, _MOST_SPLITS)
    codes, on_rows = data.grouped(data.x, groups is not None)
    parts = _splits(codes, fractions, n_splits, seed, if_not_replicates(codes, groups))
    n_dropped = data.batch.rows.shape[0] - target.size - len(data.footer)
    notes = [f"{n_dropped} row(s) with a missing target were dropped."] * bool(n_dropped)
    notes += _remarks(data) + on_rows

    scorer = SplitScorer(stage, target, parts, codes, limit, seed)
    settings: list[ScoredTreatment] = []
    with progress_bar(len(runs) * n_splits, "evaluating", progress) as bar:
        for run in runs:
            caught: list[BaselineWarning] = []
            with diverted(caught.append):
                settings += _settings(run, scorer.scores(run.treatments, bar.update))
            for warning in caught[:1]:
                problem = re.split(r"[;.] ", str(warning).removeprefix(f"{run.label}: "))[0]
                where = "" if run.order is None else f" at order {run.order}"
                notes.append(f"Warning from {run.label}{where}: {problem}.")
    table = pd.concat([setting.scores for setting in settings], ignore_index=True)
    counts = {
        name: "Int64"
        for name in ("diff_order", *swept_options())
        if name in table and name != "lam"
    }
    table = table.astype({**counts, "n_components": int})
    best = ranked(settings)
    given = stage.channels._replace(positions=None) if positions is None else stage.channels
    call = calibrate_call(best[0].treatment, given, stiffness, groups, limit)
    summary = summarise(best, parts, scorer.errors_of_the_mean(), notes, call)
    return Study(table, summary, n_dropped, text_of(best[0].treatment), call)


def _settings(run: Candidate, scores: np.ndarray) -> list[ScoredTreatment]:
    import pandas as pd

    keys = {"method": run.label, "diff_order": run.order, "lam": np.nan}
    settings = []
    for treatment, value, block in zip(run.treatments, run.values, scores, strict=True):
        found = {"split": range(len(block)), **dict(zip(_COLUMNS, block.T, strict=True))}
        settings.append(ScoredTreatment(treatment, pd.DataFrame(keys | found | {run.key: value})))
    return settings


def _remarks(data: Samples) -> list[str]:
    y = data.y[:, 0]
    notes = [] if data.analytes is None else remarks_on_leaks(y, to_numpy(data.analytes))
    if np.abs(y).min() < np.sum(0.05 * np.abs(y) / y.size) or y.min() < 0 < y.max():
        notes.append(
            "MARD is unreliable here, because some targets are at or near zero: read RMSE instead."
            + (" MARD is empty for a split that holds a zero." if (y == 0).any() else "")
        )
    return notes


def _options_by_method(
    data: Samples, shared: Mapping[str, object], options: object, steps: list[Step]
) -> dict[str, dict[str, object]]:
    given, common = checked_options(options), data.arguments(shared)
    for name, extra in given.items():
        for key in sorted(
            extra.keys() & {"lam", "diff_order"} if BASELINES[name].is_penalised else ()
        ):
            raise ValueError(f"options gives {name} a {key}: pass {key} to evaluate itself")
    by_method = {name: common | data.arguments(given.get(name, {})) for name in BASELINES}
    for name in {step.family for step in steps if step.method.supervised}:
        stiffness = by_method[name].get("stiffness")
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


def _splits(
    groups: np.ndarray, fractions: Sequence[float], count: int, seed: int, remedy: str
) -> np.ndarray:
    shares = np.asarray(fractions)
    are_numbers = shares.shape == (3,) and shares.dtype.kind in "iuf"
    if not (are_numbers and shares.min() > 0 and abs(shares.sum() - 1) <= 1e-6):
        raise ValueError(f"fractions must be three positive shares that sum to 1; got {fractions}")
    different = np.unique(groups).size
    what = f"X has {different} {'samples' if different == groups.size else 'groups'} with a target"
    if different < 5:
        raise OptionError(f"{what}, and a study needs at least 5: bring more", remedy)
    parts = partition(groups, tuple(fractions), count, np.random.default_rng(seed))
    if min(np.unique(groups[row == CALIBRATION]).size for row in parts) < 3:
        raise OptionError(
            f"{what}, which leaves fewer than 3 to calibrate on: bring more, or raise the first "
            "of fractions",
            remedy,
        )
    return parts
