"""Bad samples in a calibration, and checking and adjusting it later.

The faults are put into real sets. So is the second instrument, which is simulated.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.ndimage import gaussian_filter1d
from scipy.stats import gmean

import spbc_xp as sx

from .calibration import half, real_sets, rmse
from .harness import heading, report

SEEDS, STANDARDS = range(4), 10
FAULTS = "none", "reference times 10", "reference over 10", "spectrum times 5"


def each_target(job: Any) -> pd.DataFrame:
    """`job` returns a list of rows."""
    cases = [
        (name, target, X[known], Y[target].to_numpy()[known], groups[known], seed)
        for name, X, Y, groups in real_sets()
        for target in Y
        for known in [Y[target].notna().to_numpy()]
        for seed in SEEDS
    ]
    found = Parallel(2)(delayed(job)(*case[2:]) for case in cases)
    pairs = zip(cases, found, strict=True)
    return pd.DataFrame(row | {"set": c[0], "target": c[1]} for c, rows in pairs for row in rows)


def with_faults(X: Any, y: Any, groups: Any, seed: int) -> list[dict[str, Any]]:
    """Suspects are counted on all rows, and errors on the half that was not calibrated on."""
    own, found = half(groups, seed), []
    row = np.random.default_rng(seed).choice(np.flatnonzero(own))
    for fault in FAULTS:
        x, values = X.copy(), y.copy()
        values[row] *= {FAULTS[1]: 10, FAULTS[2]: 0.1}.get(fault, 1)
        x[row] *= 5 if fault == FAULTS[3] else 1
        named = set(sx.calibrate(x, values, groups=groups, seed=seed, progress=False).suspects.row)
        halved = sx.calibrate(x[own], values[own], groups=groups[own], progress=False)
        new = halved.predict(X[~own], interval=True, force=True)
        found.append(
            {"fault": fault, "found": row in named, "others": len(named - {row}) / (y.size - 1)}
            | {"error": rmse(new.value, y[~own]), "width": new.upper[0] - new.value[0]}
        )
    return [f | {k: f[k] / found[0][k] for k in ("error", "width")} for f in found]


def bad_samples() -> None:
    heading("One bad row")
    if (table := each_target(with_faults)).empty:
        return
    for name, rows in table[table.fault == "none"].groupby("set", sort=False):
        detail = f"at most {rows.others.max():.1%}"
        report(f"{name}: rows named as they are", 100 * rows.others.mean(), "%", detail, most=3)
    for fault in FAULTS[1:]:
        rows = table[table.fault == fault]
        missed = ", ".join(dict.fromkeys(rows[~rows.found].set + " " + rows[~rows.found].target))
        report(f"{fault}: found", 100 * rows.found.mean(), "%", missed and f"missed in {missed}")
        report(f"{fault}: other rows named", 100 * rows.others.mean(), "%", most=3)
        for key in ("error", "width"):
            detail = f"at most {rows[key].max():.2f}"
            report(f"{fault}: {key} over that without it", gmean(rows[key]), "x", detail)


def on_second_instrument(X: Any) -> pd.DataFrame:
    """Another axis, a little less resolution, and a gain and an offset that vary along it."""
    n = X.shape[1]
    axis = np.linspace(-0.2, n - 0.8, int(0.9 * n))
    x = np.array([np.interp(axis + 0.1, np.arange(n), row) for row in gaussian_filter1d(X, 0.5)])
    t = np.linspace(-1, 1, axis.size)
    return pd.DataFrame(x * (1.05 + 0.02 * t) + 0.02 * X.std() * np.cos(3 * t), columns=axis + 1000)


def later(X: Any, y: Any, groups: Any, seed: int) -> list[dict[str, Any]]:
    own, first = half(groups, seed), pd.DataFrame(X, columns=1000.0 + np.arange(X.shape[1]))
    calibration = sx.calibrate(first[own], y[own], groups=groups[own], progress=False)
    others = np.random.default_rng(seed).permutation(np.unique(groups[~own]))
    is_standard = np.isin(groups, others[:STANDARDS])
    new, found = ~own & ~is_standard, []
    usual = calibration.validate(first[new], y[new])
    cases = {
        "nothing changed": (first, y),
        "a bias of twice the error": (first, y + 2 * calibration.rmse),
        "a slope of 1.2": (first, 1.2 * y),
        "a second instrument": (on_second_instrument(X), y),
    }
    for case, (x, values) in cases.items():
        resampled = x if x is first else sx.preprocess.resample(x, onto=first.columns)
        before = calibration.validate(np.asarray(resampled)[new], values[new])
        row = {"case": case, "before": before.rmse / usual.rmse, "alarm": not before.agrees}
        try:
            adjusted = calibration.adjusted(x[is_standard], values[is_standard])
        except ValueError:
            found.append(row | {"refused": True})
            continue
        after = adjusted.validate(x[new], values[new])
        unusual = adjusted.predict(x[new], interval=True, force=True).unusual.mean()
        row |= {"after": after.rmse / usual.rmse, "coverage": after.coverage, "unusual": unusual}
        found.append(row | {"refused": False})
    return found


def adjusting() -> None:
    heading(f"Checking, and adjusting with {STANDARDS} standards")
    if (table := each_target(later)).empty:
        return
    for case, rows in table.groupby("case", sort=False):
        done = rows[~rows.refused]
        report(f"{case}: `validate` disagrees", 100 * rows.alarm.mean(), "%")
        detail = f"{gmean(done.before):.2f} before; {rows.refused.sum()} of {len(rows)} refused"
        report(f"{case}: error over the usual one", gmean(done.after), "x", detail)
        detail = f"{done.unusual.mean():.1%} unusual"
        report(f"{case}: inside the new interval", 100 * done.coverage.mean(), "%", detail, 90)


def run() -> None:
    bad_samples()
    adjusting()
