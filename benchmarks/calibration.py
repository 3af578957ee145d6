"""`calibrate` against plain PLS and the usual search, both in scikit-learn, and nirs4all-aom.

Each target gets 8 splits into halves, and its figure is the median of its errors on the other
half. PLS takes 1 to 20 components by 5-fold cross-validation. The usual search also picks among 14
treatments, and is given every saving: each PLS is fitted once for all component counts.
nirs4all-aom's models have the settings of its own quick start, and folds that respect replicates.
"""

from __future__ import annotations

import itertools
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import psutil
from aom_nirs.pls import AOMPLSRegressor
from aom_nirs.ridge import AOMRidgeBlender, AOMRidgeRegressor
from joblib import Parallel, delayed
from scipy.signal import savgol_filter
from scipy.stats import gmean
from sklearn.cross_decomposition import PLSRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, PredefinedSplit
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer
from threadpoolctl import threadpool_limits

import spbc_xp as sx

from .harness import (
    DATA,
    agree,
    cookie,
    heading,
    peak_resident_bytes,
    raced,
    ratio,
    report,
    standard_batch,
    timed,
)
from .study import by_sklearn

SETS = {
    "cookie": ("cookie.csv", ["fat", "sucrose", "flour", "water"]),
    "corn": ("corn_m5.csv", ["moisture", "oil", "protein", "starch"]),
    "Tecator": ("tecator.csv", ["fat", "water", "protein"]),
    "milk": ("milk_nir_leuven.csv.gz", ["fat", "lactose", "protein", "urea"]),
    "fish oil": ("raman_fishoil.csv.gz", ["iodine"]),
}
PEERS = "usual search", "AOM-PLS", "AOM-Ridge"
FILTERS = [None, *itertools.product((7, 15, 31), (1, 2))]
TREATMENTS = list(itertools.product((False, True), FILTERS))


def treated(X: Any, snv: bool, window_and_derivative: Any) -> Any:
    X = (X - X.mean(axis=1, keepdims=True)) / X.std(axis=1, keepdims=True) if snv else X
    if window_and_derivative is None:
        return X
    window, derivative = window_and_derivative
    return savgol_filter(X, window, 2, deriv=derivative)


def folds(groups: Any) -> list[Any]:
    return list(GroupKFold(5, shuffle=True, random_state=0).split(groups, groups=groups))


def usual_search(X: Any, y: Any, groups: Any, treatments: Any = TREATMENTS) -> Any:
    """A function that predicts."""
    found, splits = [], folds(groups)
    count = min(20, min(len(rows) for rows, _ in splits) - 1)
    for treatment in treatments:
        x = treated(X, *treatment)
        misses = [by_sklearn(x, y, rows, count)[:, out] - y[out] for rows, out in splits]
        errors = sum((miss**2).mean(axis=1) for miss in misses)
        found.append((errors.min(), errors.argmin() + 1, treatment))
    _, components, best = min(found, key=lambda entry: entry[0])
    model = PLSRegression(components, scale=False).fit(treated(X, *best), y)
    return lambda X_new: model.predict(treated(X_new, *best))


def grid_search(X: Any, y: Any, groups: Any) -> Any:
    """The same search, as it is usually written."""
    steps = [("treat", FunctionTransformer(treated)), ("pls", PLSRegression(scale=False))]
    grid = {
        "treat__kw_args": [{"snv": a, "window_and_derivative": b} for a, b in TREATMENTS],
        "pls__n_components": range(1, 21),
    }
    search = GridSearchCV(Pipeline(steps), grid, scoring="neg_mean_squared_error", cv=folds(groups))
    return search.fit(X, y)


def aom_models(groups: Any) -> dict[str, Any]:
    numbers = np.empty(groups.size, int)
    for fold, (_, out) in enumerate(folds(groups)):
        numbers[out] = fold
    splitter = PredefinedSplit(numbers)
    return {
        "AOM-PLS": AOMPLSRegressor(operator_bank="compact", criterion="cv", cv_splitter=splitter),
        "AOM-Ridge": AOMRidgeRegressor(selection="global", operator_bank="compact", cv=splitter),
    }


def real_sets() -> Iterator[tuple[str, Any, pd.DataFrame, Any]]:
    """Those that are at hand: the name, the spectra, the targets and the groups."""
    for name, (file, targets) in SETS.items():
        if (DATA / file).exists():
            spectra = sx.io.read(DATA / file)
            groups = np.arange(len(spectra.values)) // (3 if name == "fish oil" else 1)
            yield name, spectra.values, spectra.metadata[targets], groups
        else:
            print(f"| {file} is not in {DATA} | | | |")


def half(groups: Any, seed: int) -> Any:
    labels = np.random.default_rng(seed).permutation(np.unique(groups))
    return np.isin(groups, labels[: labels.size // 2])


def rmse(predicted: Any, measured: Any) -> float:
    return float(np.sqrt(np.mean((np.ravel(predicted) - measured) ** 2)))


def one_split(X: Any, Y: Any, groups: Any, seed: int) -> Iterator[dict[str, Any]]:
    own = half(groups, seed)
    for name, y in Y.items():
        rows, new = (np.flatnonzero(part & y.notna()) for part in (own, ~own))
        y = y.to_numpy()
        calibration = sx.calibrate(X[rows], y[rows], groups=groups[rows], progress=False)
        ours = calibration.predict(X[new], interval=0.95, force=True)
        usual, plain = (
            usual_search(X[rows], y[rows], groups[rows], treatments)(X[new])
            for treatments in (TREATMENTS, TREATMENTS[:1])
        )
        guesses = {"ours": ours.value, "usual search": usual, "plain": plain}
        for peer, model in aom_models(groups[rows]).items():
            guesses[peer] = model.fit(X[rows], y[rows]).predict(X[new])
        yield {key: rmse(guess, y[new]) for key, guess in guesses.items()} | {
            "target": name,
            "promised": calibration.rmse,
            "covered": np.mean((ours.lower <= y[new]) & (y[new] <= ours.upper)),
            "unusual": ours.unusual.mean(),
        }


def held_out(X: Any, Y: pd.DataFrame, groups: Any) -> pd.DataFrame:
    """A row for each target: errors over plain PLS's, and shares of the held-out rows."""
    run = delayed(lambda seed: list(one_split(X, Y, groups, seed)))
    rows = pd.DataFrame(itertools.chain(*Parallel(2)(run(seed) for seed in range(8))))
    by_target = rows.groupby("target", sort=False)
    errors, shares = by_target.median(), by_target[["covered", "unusual"]].mean()
    return shares.assign(
        **{key: errors[key] / errors.plain for key in ("ours", *PEERS)},
        promised=errors.promised / errors.ours,
    )


def accuracy() -> None:
    heading("Calibration: error on held-out halves, over that of plain PLS")
    if not (tables := {name: held_out(*data) for name, *data in real_sets()}):
        return
    table = pd.concat(tables)
    for (name, target), row in table.iterrows():
        detail = (
            "".join(f"{p} {row[p]:.2f}; " for p in PEERS) + f"interval covers {row.covered:.1%}"
        )
        report(f"{name}, {target}", row.ours, "", detail, most=1.15)
    others = table.drop([("Tecator", "fat"), ("Tecator", "water")], errors="ignore")
    for label, part, most in (
        ("", table, 0.8),
        (", without Tecator's fat and water", others, None),
    ):
        label = f"Geometric mean of {len(part)} targets{label}"
        report(
            label,
            gmean(part.ours),
            "",
            "; ".join(f"{p} {gmean(part[p]):.3f}" for p in PEERS),
            most=most,
        )
    for peer in PEERS:
        report(f"`calibrate` / {peer}", gmean(table.ours / table[peer]), most=1)
    report("The summary's error / the held-out error", gmean(table.promised))
    report("Rows inside their 95% interval", 100 * table.covered.mean(), "%", least=90, most=98)
    report("Rows flagged as unusual", 100 * table.unusual.mean(), "%")


def against_blender(X: Any, y: Any) -> float:
    own, splitter = half(np.arange(y.size), 0), KFold(5, shuffle=True, random_state=0)
    outer = KFold(5, shuffle=True, random_state=1)
    theirs = AOMRidgeBlender(outer_cv=outer, inner_cv=splitter).fit(X[own], y[own])
    ours = sx.calibrate(X[own], y[own], groups=np.arange(own.sum()), progress=False)
    found = ours.predict(X[~own], interval=True, force=True).value
    return rmse(found, y[~own]) / rmse(theirs.predict(X[~own]), y[~own])


def blender() -> None:
    """Their best model takes up to a minute for a fit even on the small sets."""
    heading("Calibration: error over that of nirs4all-aom's blender, on one split")
    small = (data for data in real_sets() if data[0] in ("cookie", "corn", "Tecator"))
    jobs = {f"{name}, {t}": (X, Y[t].to_numpy()) for name, X, Y, _ in small for t in Y}
    ratios = Parallel(2)(delayed(against_blender)(*job) for job in jobs.values())
    for label, value in zip(jobs, ratios, strict=True):
        report(label, value, "")
    if ratios:
        report(f"Geometric mean of {len(ratios)} targets", gmean(ratios), "", most=1)


def speed() -> None:
    data = cookie()
    inputs = data.spectra, data.analytes["sucrose"], np.arange(72)

    heading("Calibration on cookie: 72 treatments against the usual search's 14, one thread")
    options = {name: {"workers": 1} for name in ("eilers", "asls", "arpls")}
    with threadpool_limits(1):
        (own, calibration), (usual, searched) = raced(
            lambda: sx.calibrate(*inputs[:2], options=options, progress=False),
            lambda: usual_search(*inputs),
        )
        grid, by_grid = timed(lambda: grid_search(*inputs), budget=0, least_runs=1)
        peers = {
            name: timed(lambda model=model: model.fit(*inputs[:2]))[0]
            for name, model in aom_models(inputs[2]).items()
        }
    found, expected = calibration.predict(data.spectra), searched(data.spectra)
    agree(by_grid.predict(data.spectra), expected, 1e-8, expected)
    agree(np.std(found - expected), 0, 0.3, np.std(expected))  # they are different models
    ratio("The usual search, one PLS for all component counts / `calibrate`", usual, own, least=1)
    ratio("The usual search by `GridSearchCV` / `calibrate`", grid, own, least=1)
    for name, seconds in peers.items():
        ratio(f"{name} / `calibrate`", seconds, own)


def scaling() -> None:
    heading("Calibration on many spectra of 700 channels: two cores")
    seconds = []
    for m in (2_000, 20_000):
        code = f"from benchmarks.calibration import many; many({m})"
        process = psutil.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE)
        peak = peak_resident_bytes(process, 0.01)
        seconds.append(float(process.stdout.read()))
        report(f"{m:,} spectra, the whole process", peak / 1e9, " GB", most=2)
    report("2,000 spectra", seconds[0], " s", most=14)
    ratio("20,000 spectra / 2,000", seconds[1], seconds[0], most=10)


def many(m: int) -> None:
    X, y = standard_batch(m)
    y = y + np.random.default_rng(0).normal(0, 0.1, m)
    sx.calibrate(X[:50], y[:50], groups=np.arange(50), progress=False)
    print(timed(lambda: sx.calibrate(X, y, groups=np.arange(m), progress=False), 0, 1)[0])


def run() -> None:
    accuracy()
    blender()
    speed()
    scaling()
