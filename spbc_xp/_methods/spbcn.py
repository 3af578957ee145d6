"""SPBCN: smooth what the analytes leave unexplained."""

from __future__ import annotations

from typing import Any

from .._base.arrays import Array, matmul, namespace
from .._smoothing.smoother import smooth
from . import checks, diagnosis
from .als import Iterate, alternate, squared_norm
from .calibration import Calibration, calibration
from .linalg import orthonormalise
from .model import as_weights
from .result import Fit

# The second pass only confirms the first, so a few are plenty.
_MAX_PASSES = 5


def spbcn(
    X: Array,
    analytes: Any,
    *,
    lam: Any = 1e4,
    diff_order: int = 1,
    solver: str = "auto",
    axis: int = -1,
    exclude: Any = None,
    nan_policy: str = "raise",
    engine: str = "auto",
    workers: int | None = None,
) -> Fit:
    """Minimise ‖X − Z − A Wᵀ‖² + lam ‖D Zᵀ‖² (Andries and Nikzad-Langerodi, Algorithm 1).

    The analytes are written into the corrected spectra, so never pass the quantity that you
    mean to predict. Arguments that are not listed are those of `eilers`.

    Args:
        analytes: A, not centred: a value or a row of values for each spectrum. Text and pandas
            categories are one-hot encoded.
        solver: "auto" uses the closed form; "als" runs the paper's loop to the same result.
        exclude: Booleans, one for each channel, shared by all spectra.
        nan_policy: "omit" drops each channel that any spectrum lacks, with a warning.
    """
    checks.one_of("solver", solver, ("auto", "als"))
    shared = axis, exclude, nan_policy, checks.engine_choice(engine, workers)
    data = calibration(X, analytes, lam, diff_order, *shared, positive_lam=False)
    basis, transform = orthonormalise(data.a)

    def regress(b: Array) -> Array:
        return matmul(transform, matmul(basis.T, b))

    if solver == "auto":
        return data.fit("spbcn", regress(data.x).T, None)
    (loadings, _), passes, converged = _alternate(data, regress)
    diagnosis.warn_unconverged("spbcn", ~converged, _MAX_PASSES)
    # Every lam reaches the same W.
    return data.fit("spbcn", loadings[0, ...].T, None, (passes, converged))


def _alternate(data: Calibration, regress: Any) -> tuple[Iterate, Array, Array]:
    xp, x = namespace(data.x), data.x
    weights = None if data.excluded is None else as_weights(data.excluded, x)
    rounding = float(xp.finfo(x.dtype).eps) * squared_norm(x)

    def improve(iterate: Iterate) -> Iterate:
        loadings = regress(x - iterate[1])
        residual = x - matmul(data.a, loadings)
        return loadings, smooth(residual, weights, data.lam, data.order, data.engine)

    def has_settled(old: Iterate, new: Iterate) -> Array:
        return squared_norm(new[1] - old[1]) <= rounding

    first = improve((x, xp.zeros_like(data.lam)[:, None, None]))
    return alternate(first, improve, has_settled, _MAX_PASSES)
