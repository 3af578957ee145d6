"""`calibrate` on classes, against its own regression on a column for each, and against PLS-DA.

The classes are those of FTIR spectra of tissue, and others that are cut from the regression sets
at their quantiles. Each case gets 8 splits into halves.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.cross_decomposition import PLSRegression

import spbc_xp as sx

from .calibration import folds, half, real_sets
from .harness import DATA, heading, report

CUTS = {
    "cookie": {"fat": 3, "water": 2},
    "corn": {"oil": 3, "protein": 2},
    "Tecator": {"fat": 3, "protein": 5},
    "milk": {"fat": 3, "lactose": 2},
    "fish oil": {"iodine": 3},
}


def cases() -> Iterator[tuple[str, Any, Any, Any]]:
    if (path := DATA / "fields" / "ftir_tissue.csv.gz").exists():
        tissue = sx.io.read(path)
        labels = tissue.metadata["type"].to_numpy(str)
        yield "Tissue, 4 classes", tissue.values, labels, np.arange(labels.size)
    for name, X, Y, groups in real_sets():
        for target, count in CUTS[name].items():
            known = Y[target].notna().to_numpy()
            labels = np.char.add("class ", pd.qcut(Y[target][known], count, False).to_numpy(str))
            yield f"{name}, {target} in {count}", X[known], labels, groups[known]


def pls_da(X: Any, truth: Any, groups: Any) -> Any:
    """With the count of components that has the fewest wrong in cross-validation."""

    def wrong(count: int) -> int:
        fits = (
            (PLSRegression(count, scale=False).fit(X[a], truth[a]), b) for a, b in folds(groups)
        )
        return sum(np.sum(fit.predict(X[b]).argmax(1) != truth[b].argmax(1)) for fit, b in fits)

    return PLSRegression(min(range(1, 21), key=wrong), scale=False).fit(X, truth)


def one_split(X: Any, labels: Any, groups: Any, seed: int) -> pd.DataFrame:
    """A row for each held-out spectrum."""
    own = half(groups, seed)
    calibration = sx.calibrate(X[own], labels[own], groups=groups[own], progress=False)
    truth, classes = 1.0 * (labels[own, None] == calibration.classes), calibration.classes
    by_columns = sx.calibrate(X[own], truth, groups=groups[own], progress=False)
    scores = {
        "ours": calibration.predict_proba(X[~own], force=True),
        "regression": by_columns.predict(X[~own], force=True),
        "PLS-DA": pls_da(X[own], truth, groups[own]).predict(X[~own]),
    }
    found = {key: classes[values.argmax(axis=1)] != labels[~own] for key, values in scores.items()}
    table = calibration.cross_validation
    promised = np.mean(table.predicted != table.measured)
    return pd.DataFrame(found).assign(given=scores["ours"].max(axis=1), promised=promised)


def run() -> None:
    heading("Classes: the share that is wrong on held-out halves")
    tables = {
        name: pd.concat(Parallel(2)(delayed(one_split)(*data, seed) for seed in range(8)))
        for name, *data in cases()
    }
    if not tables:
        return
    means = 100 * pd.DataFrame({name: table.mean() for name, table in tables.items()}).T
    means.loc["Mean"] = means.mean()
    for name, row in means.iterrows():
        detail = f"regression {row.regression:.1f}%; PLS-DA {row['PLS-DA']:.1f}%; "
        detail += f"the summary said {row.promised:.1f}%"
        report(str(name), row.ours, "%", detail, most=row.regression)
    rows = pd.concat(tables)
    for low, high in (0.5, 0.65), (0.65, 0.85), (0.85, 0.95), (0.95, 1):
        own = rows[rows.given.between(low, high)]
        detail = f"{len(own)} rows, given {own.given.mean():.1%} on average"
        report(
            f"Right, of the rows given {low:.0%} to {high:.0%}",
            100 - 100 * own.ours.mean(),
            "%",
            detail,
        )
