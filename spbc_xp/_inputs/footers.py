"""Rows at the foot of a table that sum up the others, and so are no samples."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

import numpy as np

_STATISTICS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    r"means?|averages?|avg|mittel(wert)?|moyenne|promedio|media": lambda x: x.mean(axis=0),
    r"medi[ae]n[ea]?": lambda x: np.median(x, axis=0),
    r"(grand|sub)?totale?s?|sum|summe|somme|suma|gesamt": lambda x: x.sum(axis=0),
    r"st(an)?d(ard)?dev(iation)?[sp]?|stdev[sp]?|std|sd|stabw|standardabweichung|écarttype": (
        lambda x: x.std(axis=0, ddof=1)
    ),
    r"var(iance)?": lambda x: x.var(axis=0, ddof=1),
    r"min(imum)?": lambda x: x.min(axis=0),
    r"max(imum)?": lambda x: x.max(axis=0),
    r"range": lambda x: np.ptp(x, axis=0),
    r"count|n": lambda x: np.full(x.shape[1], len(x)),
    r"sem?|stderr(or)?": lambda x: x.std(axis=0, ddof=1) / len(x) ** 0.5,
    r"cv|rsd": lambda x: 100 * x.std(axis=0, ddof=1) / x.mean(axis=0),
}
#: These also name samples, as "Std" does a standard.
_ALSO_NAMES = re.compile(r"std|sd|var|min|max|n|sem?|cv|rsd|media|range")
_MOST_ROWS = 16


def footer_length(
    labels: Sequence[Sequence[object]], values: np.ndarray, *, trusts_words: bool = True
) -> int:
    """How many of the last rows of `values` are summaries. `labels` are columns beside them.

    A word that could name a sample counts only if the values are that statistic of those above.
    """
    words: list[str] = []
    for row in reversed(range(max(len(values) - _MOST_ROWS, 0), len(values))):
        cells = (_word(column[row]) for column in labels)
        if (word := next(filter(_statistic, cells), None)) is None:
            break
        if word in words:  # a column that repeats a word holds a kind of sample
            return 0
        words.insert(0, word)
    for count in range(len(words) * (len(words) < len(values)), 0, -1):
        word, first = words[-count], len(values) - count
        is_plain = trusts_words and not _ALSO_NAMES.fullmatch(word)
        if is_plain or _agrees(word, values[:first], values[first]):
            return count
    return 0


def names_statistic(cell: object) -> bool:
    return _statistic(_word(cell)) is not None


def _word(cell: object) -> str:
    return re.sub(r"[\W_]", "", str(cell).casefold())


def _statistic(word: str) -> Callable[[np.ndarray], np.ndarray] | None:
    return next((f for pattern, f in _STATISTICS.items() if re.fullmatch(pattern, word)), None)


def _agrees(word: str, above: np.ndarray, row: np.ndarray) -> bool:
    """To within rounding, or the difference between dividing by m and by m − 1."""
    statistic, is_whole = _statistic(word), np.isfinite(above).all(axis=0) & np.isfinite(row)
    if statistic is None or len(above) < 2 or not is_whole.any():
        return False
    with np.errstate(all="ignore"):
        ratios = row[is_whole] / statistic(above[:, is_whole])
    is_spread = statistic in map(_statistic, ("sd", "var", "se", "cv"))
    return bool(np.mean(np.abs(ratios - 1) < 0.02 + is_spread / len(above)) > 0.8)
