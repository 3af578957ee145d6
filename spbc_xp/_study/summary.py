"""The study's outcome in plain words. Methods are ranked by median RMSE."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

import numpy as np

from .._methods.catalogue import SWEPT

if TYPE_CHECKING:
    import pandas as pd

#: A gain counts as clear if it shows in this share of the splits.
_CLEAR_SHARE = 0.8
_YARDSTICKS = ("none", "covariate")


def summarise(scores: pd.DataFrame, parts: np.ndarray, n_dropped: int, notes: list[str]) -> str:
    keys = ["method", "diff_order", *(name for name in SWEPT if name in scores)]
    settings = scores.groupby(keys, dropna=False, sort=False)
    best: dict[str, pd.DataFrame] = {}
    for _, rows in sorted(settings, key=lambda setting: setting[1].rmse.median()):
        best.setdefault(rows.method.iloc[0], rows)
    winner = next(iter(best.values()))

    sizes = "/".join(str(int(np.median((parts == part).sum(axis=1)))) for part in range(3))
    opening = (
        f"{parts.shape[1]} spectra, in {len(parts)} splits of {sizes} rows for calibration, tuning "
        f"and validation. {n_dropped} row(s) with a missing target were dropped."
    )
    verdict = [f"Best: {_label(winner)}, with a median RMSE of {winner.rmse.median():.3g}."]
    verdict += _against_controls(winner, best)
    correction = next((rows for name, rows in best.items() if name not in _YARDSTICKS), winner)
    if correction is not winner:
        verdict += [
            f"The best correction is {_label(correction)}.",
            *_against_controls(correction, best),
        ]
    paragraphs = [opening, " ".join(verdict), _on_supervision(best), *notes]
    paragraphs.append(
        "Each method is shown at its best setting on these same validation rows, which flatters "
        "those with many settings. The figures are medians over the splits."
    )
    table = [f"{'method':<36}{'RMSE':>10}{'MARD %':>10}{'R²':>8}{'components':>12}"]
    for rows in best.values():
        mard = rows.mard.dropna().median() if rows.mard.notna().any() else np.nan
        table.append(
            f"{_label(rows):<36}{rows.rmse.median():>10.4g}{mard:>10.2f}{rows.r2.median():>8.3f}"
            f"{rows.n_components.median():>12g}"
        )
    return "\n\n".join(
        [*(textwrap.fill(text, 96) for text in paragraphs if text), "\n".join(table)]
    )


def _against_controls(rows: pd.DataFrame, best: dict[str, pd.DataFrame]) -> list[str]:
    controls = (best[name] for name in _YARDSTICKS if name in best)
    return [_compare(rows, control) for control in controls if control is not rows]


def _label(rows: pd.DataFrame) -> str:
    first = rows.iloc[0].dropna()
    names = {"diff_order": "order"} | {name: name for name in SWEPT}
    setting = ", ".join(f"{word} {first[name]:g}" for name, word in names.items() if name in first)
    return f"{first.method} ({setting})" if setting else str(first.method)


def _gains(rows: pd.DataFrame, control: pd.DataFrame) -> np.ndarray:
    """The fall in RMSE, split by split."""
    return np.asarray(1 - rows.rmse.to_numpy() / np.maximum(control.rmse.to_numpy(), 1e-300))


def _is_clear(rows: pd.DataFrame, control: pd.DataFrame) -> bool:
    return bool((_gains(rows, control) > 0).mean() >= _CLEAR_SHARE)


def _compare(rows: pd.DataFrame, control: pd.DataFrame) -> str:
    gains = _gains(rows, control)
    low, middle, high = np.percentile(gains, [10, 50, 90])
    return (
        f"Paired with {_label(control)}, it changes RMSE by {-middle:+.1%} (from {-high:+.1%} to "
        f"{-low:+.1%} in the middle 80% of splits) and wins {(gains > 0).mean():.0%} of the "
        "splits: " + ("a clear gain." if _is_clear(rows, control) else "no clear gain.")
    )


def _on_supervision(best: dict[str, pd.DataFrame]) -> str:
    """Supervised methods also smooth, so they must beat the best treatment without analytes."""
    full, partial = (
        next((rows for name, rows in best.items() if name.endswith(scheme)), None)
        for scheme in ("-full", "-partial")
    )
    with_analytes = ("-full", "-partial", "covariate")
    rival = next((rows for name, rows in best.items() if not name.endswith(with_analytes)), None)
    sentences = []
    if full is not None and rival is not None:
        helps = _is_clear(full, rival)
        sentences.append(
            f"Supervision {'helps' if helps else 'does not clearly help'} here: {_label(full)} "
            f"changes RMSE by {-np.median(_gains(full, rival)):+.1%} against {_label(rival)}, "
            "the best treatment without analytes."
        )
        if helps and "covariate" in best and not _is_clear(full, best["covariate"]):
            sentences.append(
                "But covariate, which corrects nothing and gives PLS the analyte as one more "
                "column, does about as well or better."
            )
    if full is not None or "covariate" in best:
        sentences.append(
            "A full scheme, like covariate, needs the analyte measured for every new sample."
        )
    if partial is not None and rival is not None:
        sentences.append(
            f"With the analyte estimated instead, {_label(partial)} shows "
            f"{'a' if _is_clear(partial, rival) else 'no'} clear gain over {_label(rival)}."
        )
    return " ".join(sentences)
