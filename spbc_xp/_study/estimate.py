"""The partial scheme's estimate of analytes that were not measured."""

from __future__ import annotations

from typing import cast

import numpy as np

from .._base.arrays import namespace, to_numpy, widened
from .._base.arrays.devices import on_their_device
from .._base.arrays.transfer import move_to
from .._base.protocols import Array, ArrayLike, ResultArray, TableLike
from .._inputs import checks
from .._inputs.analyte_units import precise_enough
from .._inputs.analytes import as_table, encode_rows, finite_beside
from .._inputs.batch import as_batch
from .._mathematics.linalg import magnitude
from . import pls
from .splits import group_codes, partition

MODELS = 25
SUBSAMPLE = 0.8


@on_their_device
def estimate_analytes(
    X: ArrayLike,
    analytes: TableLike,
    *,
    groups: TableLike | None = None,
    max_components: int = 20,
    seed: int = 0,
) -> ResultArray:
    """Fill the NaN entries of `analytes` from the spectra, as the paper's partial scheme does.

    25 partial least squares (PLS) models are fitted on random 80% subsamples of the measured rows.
    With the quartiles Q₁ and Q₃ of their predictions, the estimate is

        the mean of those between Q₁ − 1.5 (Q₃ − Q₁) and Q₃ + 1.5 (Q₃ − Q₁)

    The component count is the one that best predicts the rows that each model left out. An
    estimate adds no information to the spectra: expect it to let a supervised method run, not to
    improve predictions.

    Source: Andries and Nikzad-Langerodi, Chemometrics and Intelligent Laboratory Systems 253
    (2024) 105200.

    Args:
        X: Spectra, with the channels last.
        analytes: Numbers, shaped as for `spbcn`. The result has their shape, and the library and
            the order of X.
        groups: A label for each spectrum. Replicates stay in one subsample.
        max_components: The most that PLS may take.
        seed: Of the subsamples.

    Examples:
        >>> import spbc_xp as sx
        >>> data = sx.datasets.simulate()
        >>> measured = data.analytes["a"].copy()
        >>> measured[80:] = float("nan")
        >>> estimated = sx.estimate_analytes(data.spectra, measured)
        >>> print(abs(estimated - data.analytes["a"]).max() < 0.1)
        True
    """
    batch = as_batch(X, -1, 1)
    batch.refuse_non_finite(None, "Drop those spectra or channels.")
    xp, x = namespace(batch.rows), widened(batch.rows)
    analytes = batch.labels.per_spectrum("analytes", analytes)
    shape = as_table(analytes).shape
    table, encoding = encode_rows(analytes, batch.shape, x.shape[1], None)
    if any(levels for _, levels in encoding):
        raise TypeError("analytes holds text or categories: only numbers can be estimated")
    a = move_to(table, x)
    finite_beside(a, x, xp.isnan(a), "write NaN for what was not measured")
    codes = group_codes(batch.labels.per_spectrum("groups", groups), x.shape[0])
    rng = np.random.default_rng(checks.seed(seed))
    limit = checks.whole_number("max_components", max_components, 1)
    x, columns = pls.compressed(x), []
    for j in range(a.shape[1]):
        known = to_numpy(~xp.isnan(a[:, j]))
        if np.unique(codes[known]).size < 4:
            raise ValueError("analytes has too few measured samples: each analyte needs 4 or more")
        columns.append(a[:, j] if known.all() else filled(x, a[:, j], known, codes, limit, rng))
    shaped = xp.reshape(xp.stack(columns, axis=1), shape)
    dtype, values = precise_enough(batch, table).rows.dtype, to_numpy(shaped).reshape(a.shape)
    is_too_fine = (1e-4 * np.abs(values).max(axis=0) > np.ptp(values, axis=0)).any()
    return cast(ResultArray, shaped if is_too_fine else xp.astype(shaped, dtype))


def filled(
    x: Array,
    a: Array,
    known: np.ndarray,
    groups: np.ndarray,
    max_components: int,
    rng: np.random.Generator,
) -> Array:
    """`a` where `known` (flags on the host) is set, and its estimate elsewhere."""
    xp = namespace(x)
    subsamples = np.zeros((MODELS, known.size), bool)
    subsamples[:, known] = partition(groups[known], (SUBSAMPLE, 1 - SUBSAMPLE), MODELS, rng) == 0
    components = min(max_components, x.shape[1], int(subsamples.sum(axis=1).min()) - 1)
    training, measured = move_to(subsamples, x, xp.bool), move_to(known, x, xp.bool)
    a = xp.where(measured, a, 0.0)
    unit = magnitude(a)
    a = a / unit
    predicted = pls.predictions(x[None, ...], a, training[None, ...], max(components, 1))[0, ...]
    left_out = xp.where((measured & ~training)[:, None, :], predicted - a, 0.0)
    best = xp.argmin(xp.sum(left_out**2, axis=(0, 2)), keepdims=True)
    return unit * xp.where(measured, a, fenced_mean(xp.take(predicted, best, axis=1)[:, 0, :]))


def fenced_mean(estimates: Array) -> Array:
    """Over the 25 rows, leaving out values beyond Tukey's fences."""
    xp = namespace(estimates)
    ordered = xp.sort(estimates, axis=0)
    low, high = ordered[(MODELS - 1) // 4, :], ordered[3 * (MODELS - 1) // 4, :]
    reach = 1.5 * (high - low)
    inside = xp.astype((ordered >= low - reach) & (ordered <= high + reach), ordered.dtype)
    return xp.sum(ordered * inside, axis=0) / xp.sum(inside, axis=0)
