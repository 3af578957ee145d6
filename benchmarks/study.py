"""The default cookie study, against the same study looped over pybaselines and a PLS library.

The loop is given every saving that it can have: a correction that no split changes is made once,
each PLS is fitted once for all component counts, and SPBCI is not repeated over an idle lam.
"""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from ikpls.numpy import PLS
from joblib import Parallel, delayed
from pybaselines.utils import whittaker_smooth
from scipy.signal import savgol_filter
from sklearn.cross_decomposition import PLSRegression
from threadpoolctl import threadpool_limits

import spbc_xp as sx
from spbc_xp._study.splits import partition

from .harness import agree, cookie, heading, ratio, report
from .reweighting import looped

SETTINGS = list(itertools.product((1, 2), (1.0, 1e2, 1e4, 1e6)))


def by_sklearn(X: Any, y: Any, rows: Any, components: int = 20) -> Any:
    model = PLSRegression(components, scale=False).fit(X[rows], y[rows])
    scores = (X - X[rows].mean(axis=0)) @ model.x_rotations_
    return np.cumsum(scores * model.y_loadings_, axis=1).T + y[rows].mean()


def by_ikpls(X: Any, y: Any, rows: Any) -> Any:
    model = PLS(algorithm=1, scale_X=False, scale_Y=False)
    model.fit(X[rows], y[rows], 20)
    return model.predict(X)[..., 0]


def smoothed(X: Any, lam: float, order: int) -> Any:
    return np.array([whittaker_smooth(x, lam, order, check_finite=False) for x in X])


class Loop:
    def __init__(self, X: Any, y: Any, a: Any, pls: Callable[..., Any]) -> None:
        self.X, self.y, self.a, self.pls = X, y, a, pls
        self.svd = np.linalg.svd(X, full_matrices=False)
        self.fixed = {("none", 0, 0): X, ("savgol", 0, 0): savgol_filter(X, 15, 2, 1)[:, 7:-7]}
        for order, lam in SETTINGS:
            self.fixed["eilers", order, lam] = X - smoothed(X, lam, order)
            for name in ("asls", "airpls", "arpls"):
                self.fixed[name, order, lam] = X - looped(name, X, lam=lam, diff_order=order)
        self.fixed |= dict(self.supervised(a, "full"))

    def supervised(self, a: Any, scheme: str) -> Iterator[tuple[Any, Any]]:
        X, (left, sigma, right) = self.X, self.svd
        for order, lam in SETTINGS:
            kept = np.outer(a, smoothed([a @ X / (a @ a)], lam, order))
            yield (f"spbcn-{scheme}", order, lam), self.fixed["eilers", order, lam] + kept
        w = right.T @ (sigma / (sigma**2 + (1e-3 * sigma[0]) ** 2) * (left.T @ a))
        for order in (1, 2):
            null = np.linalg.qr(np.vander(np.arange(len(w)), order))[0]
            g = null @ (null.T @ w)
            yield (f"spbci-{scheme}", order, 1.0), X - np.outer(X @ w - a, g / (g @ w))

    def estimate(self, split: int, known: Any) -> Any:
        rng, rows = np.random.default_rng([0, split, 1]), np.flatnonzero(known)
        draws = partition(rows, (0.8, 0.2), 25, rng)
        guesses = np.array([self.pls(self.X, self.a, rows[draw == 0]) for draw in draws])
        misses = ((guesses - self.a)[..., rows] ** 2 * draws[:, None]).sum(axis=(0, 2))
        guesses = guesses[:, misses.argmin()]
        low, high = np.percentile(guesses, [25, 75], axis=0)
        inside = np.abs(guesses - (low + high) / 2) <= 2 * (high - low)
        return np.where(known, self.a, guesses.mean(axis=0, where=inside))

    def split(self, number: int, parts: Any) -> list[Any]:
        X, y, a, known, tuning = self.X, self.y, self.a, parts == 0, parts == 1
        design = np.c_[np.vander(np.linspace(-1, 1, X.shape[1]), 3), X[known].mean(axis=0)]
        c = np.linalg.lstsq(design, X.T)[0].T
        treated = self.fixed | dict(self.supervised(self.estimate(number, known), "partial"))
        treated["emsc", 0, 0] = (X - c[:, :3] @ design[:, :3].T) / c[:, 3:]
        treated["covariate", 0, 0] = np.c_[
            X, a * X[known].var(axis=0).sum() ** 0.5 / a[known].std()
        ]
        found = []
        for key, spectra in treated.items():
            guesses = self.pls(spectra, y, known)
            mard = np.abs(guesses[:, tuning] / y[tuning] - 1).mean(axis=1)
            r2 = np.corrcoef(y[tuning], guesses[:, tuning])[0, 1:] ** 2
            best = np.argmin(sum((v.argsort().argsort() + 1) ** 2 for v in (mard, -r2)))
            found.append((*key, number, np.sqrt(np.mean((guesses[best] - y)[parts == 2] ** 2))))
        return found


def run() -> None:
    data = cookie()
    inputs = data.spectra, data.analytes["sucrose"], data.analytes["water"]
    parts = partition(np.arange(72), (0.45, 0.05, 0.5), 200, np.random.default_rng(0))
    sx.evaluate(*inputs, n_splits=1)
    heading("The default cookie study: two cores")
    with threadpool_limits(2):
        start = time.perf_counter()
        study = sx.evaluate(*inputs, progress=False)
        ours = time.perf_counter() - start
    scores = study.scores.fillna(0)
    report("`evaluate`", ours, " s", most=20)
    for name, pls, target in (("scikit-learn", by_sklearn, 10), ("ikpls", by_ikpls, None)):
        for processes in (1, 2):
            start = time.perf_counter()
            with threadpool_limits(2 // processes):
                loop = Loop(*inputs, pls)
                shares = np.array_split(np.arange(200), processes)
                rows = Parallel(processes)(
                    delayed(some_splits)(loop, share, parts) for share in shares
                )
            theirs = time.perf_counter() - start
            keys = ["method", "diff_order", "lam", "split"]
            both = scores.merge(
                pd.DataFrame(itertools.chain(*rows), columns=[*keys, "peer"]), on=keys
            )
            # A tie in the ranks, or a reweighting that never settles, can go either way.
            agree(np.quantile(np.abs(both.rmse - both.peer), 0.95), 0, 1e-4)
            how = "two BLAS threads" if processes == 1 else "two processes"
            ratio(
                f"A loop over pybaselines and {name}, {how} / `evaluate`",
                theirs,
                ours,
                least=target,
            )


def some_splits(loop: Loop, numbers: Any, parts: Any) -> list[Any]:
    return [row for number in numbers for row in loop.split(number, parts[number])]
