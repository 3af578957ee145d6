"""The measure by which numbers are judged: spectra are smooth along their axis, and alike."""

from __future__ import annotations

import numpy as np

#: The lead in `misfit` that makes a clear winner, and the most that a winner may have.
CLEAR, _POOR = 0.3, 0.8


def some_of(spectra: np.ndarray) -> np.ndarray:
    """Enough of the rows to judge by, from all through them, and without missing values."""
    some = spectra[:: 1 + len(spectra) // max(40_000 // max(spectra.shape[1], 1), 8)].astype(float)
    for i in np.flatnonzero(~(np.abs(some) < 1e150).all(axis=1)):
        known = np.flatnonzero(np.abs(some[i]) < 1e150)
        some[i] = np.interp(range(some.shape[1]), known, some[i, known]) if known.size else 0
    return some


def _standardised(spectra: np.ndarray) -> np.ndarray:
    """Each with a mean of 0 and a length of 1, unless it is flat."""
    rows = (some := some_of(spectra)) - some.mean(axis=1, keepdims=True)
    return np.asarray(rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-150))


def correlations(line: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.asarray(_standardised(others) @ _standardised(line[None])[0])


def misfit(spectra: np.ndarray) -> float:
    """Near 0 for rows that are smooth and alike, and about 1.5 for noise.

    It is the share of a row's variance that lies between neighbouring channels, and half of how
    far the rows' correlation falls short of 1. Fewer than six channels show nothing.
    """
    rows = _standardised(spectra) if spectra.shape[1] > 5 else np.empty((0, 1))
    if not (m := len(rows := rows[np.ptp(rows, axis=1) > 0])):
        return 1.5
    correlation = ((rows.sum(axis=0) ** 2).sum() - m) / (m * (m - 1)) if m > 1 else 1
    return float((np.diff(rows) ** 2).sum() / (2 * m) + (1 - max(correlation, 0)) / 2)


def likelier_way(values: np.ndarray) -> str | None:
    """Whether the spectra are its "rows" or its "columns", if one of those fits clearly better."""
    (least, way), (most, _) = sorted([(misfit(values), "rows"), (misfit(values.T), "columns")])
    return way if least < min(_POOR, most - CLEAR) else None


def banded_way(values: np.ndarray) -> str | None:
    """For a series, which is smooth both ways: it only drifts, while a spectrum has bands."""

    def band_height(mean: np.ndarray) -> float:
        """How far it goes up and comes down again, in units of its noise."""
        rise = np.maximum.accumulate
        height = max((np.minimum(rise(p), rise(p[::-1])[::-1]) - p).max() for p in (mean, -mean))
        noise = height and max(2 * np.quantile(abs(np.diff(mean, 2)), 0.25), np.ptp(mean) / 1e3)
        return float(height and height / noise)

    across, down = (band_height(some_of(way).mean(axis=0)) for way in (values, values.T))
    (least, _), (most, way) = sorted([(across, "rows"), (down, "columns")])
    return way if most > max(10, 3 * least) else None


def stands_apart(line: np.ndarray, others: np.ndarray, share: float) -> bool:
    """Whether it lies far further from them than they from one another, by `share` of them."""
    rows = some_of(np.vstack([line, others[:6]])[:, :: 1 + line.size // 2000])
    gaps = np.abs(rows[:, None] - rows[1:]).mean(axis=-1)
    return bool(gaps[0].min() > 3 * gaps[1:].max() + share * np.abs(rows[1:]).mean())


def strangers(spectra: np.ndarray) -> list[int]:
    """The columns near either end that do not carry on from the next, as an analyte does not."""
    (m, n), found = spectra.shape, []
    decimals = np.sum([(spectra.round(d) != spectra).any(axis=0) for d in range(7)], axis=0)
    reach = min(16, (n - 1) // 3) * (n > 5)
    inner, size = slice(reach, -reach), np.abs(spectra)
    for inward in (np.arange(n), np.arange(n)[::-1]):
        steps = np.diff(spectra[:, inward])
        jumps, spreads = np.median(np.abs(steps), axis=0), steps.std(axis=0) * (m > 4)
        for i, j in enumerate(inward[:reach].tolist()):
            signs = [jumps[i] > 5 * jumps[inner].max() > 0]
            # A band could be that steep further in, and a dead pixel is the same in every row.
            if i < 3 and (m == 1 or np.ptp(spectra[:, j])):
                for of, factor in ((jumps, 5), (spreads, 2 + 8 / m**0.5)):
                    signs += [of[i] > factor * max(*of[i + 1 : i + 3], np.quantile(of, 0.6)) > 0]
                signs += [0 < 10 * size[:, j].max() < size[:, inner].min()]
                signs += [m * n > 30 and ((decimals[inner] > 0) != (decimals[j] > 0)).all()]
                signs += [m > 7 and decimals[j] + 1 < decimals[inner].min()]
            found += [j] * any(signs)
    return found
