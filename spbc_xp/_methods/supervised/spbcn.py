"""SPBCN: smooth what the analytes leave unexplained."""

from __future__ import annotations

from collections.abc import Callable

from ..._base.arrays import namespace
from ..._base.arrays.devices import on_their_device
from ..._base.arrays.operations import matmul
from ..._base.docstrings import arguments_from
from ..._base.protocols import Array, ArrayLike, TableLike
from ..._inputs import checks
from ..._inputs.arguments import (
    Breaks,
    ChannelArguments,
    EngineChoice,
    NanPolicy,
    Numbers,
    PenaltyArguments,
    Solver,
)
from ..._mathematics.linalg import magnitude, orthonormalise
from .. import diagnosis
from ..alternation import Iterate, alternate, squared_norm
from ..eilers import eilers
from ..result import Fit
from .inputs import SupervisedInputs, supervision
from .model import as_weights

# The second pass only confirms the first, so a few are plenty.
_MAX_PASSES = 5


@arguments_from(eilers)
@on_their_device
def spbcn(
    X: ArrayLike,
    analytes: TableLike,
    *,
    lam: Numbers = 1e4,
    diff_order: int = 1,
    positions: ArrayLike | None = None,
    stiffness: Numbers | None = None,
    breaks: Breaks | None = None,
    solver: Solver = "auto",
    axis: int = -1,
    exclude: ArrayLike | None = None,
    nan_policy: NanPolicy = "raise",
    engine: EngineChoice = "auto",
    workers: int | None = None,
) -> Fit:
    """SPBCN: a supervised baseline, which is the smooth part of what the analytes do not explain.

    For spectra X and measured analytes A, the baselines Z and the coefficients W minimise

        ‖X − Z − A Wᵀ‖² + lam ‖D Zᵀ‖²

    where D takes differences between neighbouring channels. The analytes are written into the
    corrected spectra, so never pass the quantity that you mean to predict.

    Source: Algorithm 1 of Andries and Nikzad-Langerodi, Chemometrics and Intelligent Laboratory
    Systems 253 (2024) 105200, also arXiv:2310.18306.

    Args:
        analytes: A, not centred: a value or a row of values for each spectrum. Words and pandas
            categories are one-hot encoded, and times count in seconds. If X has labels too, rows
            are paired by them.
        stiffness: Multiplies lam. One value for each channel, shared by all spectra.
        solver: "auto" uses the closed form; "als" runs the paper's loop to the same result.
        exclude: Booleans, one for each channel, shared by all spectra. A channel that is True
            never influences the fit.
        nan_policy: "raise", or "omit" to drop each channel that any spectrum lacks, with a
            warning. A spectrum that lacks them all is left out instead, with a NaN baseline.

    Returns:
        A `Fit`, with the arrays `baseline` and `corrected`, and a `model` for new spectra.

    Examples:
        >>> import spbc_xp as sx
        >>> data = sx.datasets.simulate()
        >>> X, a = data.spectra, data.analytes["a"]
        >>> fit = sx.spbcn(X[:80], a[:80], lam=1e4)
        >>> fit.model.apply(X[80:], a[80:]).corrected.shape
        (20, 700)
    """
    checks.one_of("solver", solver, ("auto", "als"))
    penalty = PenaltyArguments(lam, diff_order, positions, stiffness, breaks)
    channels, execution = (
        ChannelArguments(axis, exclude, nan_policy),
        checks.execution(engine, workers),
    )
    data = supervision(
        X,
        analytes,
        penalty,
        channels,
        execution,
        positive_lam=False,
        only_projects=solver == "auto",
    )
    basis, transform = orthonormalise(data.a)

    def regress(b: Array) -> Array:
        return matmul(transform, matmul(basis.T, b))

    if solver == "auto":
        return data.fit("spbcn", matmul(transform, data.seen.projected(basis)).T, None)
    (loadings, _), passes, converged = _alternate(data, regress)
    diagnosis.warn_unconverged("spbcn", ~converged, _MAX_PASSES)
    # Every lam reaches the same W.
    return data.fit("spbcn", loadings[0, ...].T, None, (passes, converged))


def _alternate(
    data: SupervisedInputs, regress: Callable[[Array], Array]
) -> tuple[Iterate, Array, Array]:
    xp, x = namespace(data.x), data.x
    weights = None if data.excluded is None else as_weights(data.excluded, x)
    size = magnitude(x)
    rounding = float(xp.finfo(x.dtype).eps) * squared_norm(x / size)

    def improve(iterate: Iterate) -> Iterate:
        loadings = regress(x - iterate[1])
        residual = x - matmul(data.a, loadings)
        return loadings, data.smoother.smooth(residual, weights)

    def has_settled(old: Iterate, new: Iterate) -> Array:
        settled: Array = squared_norm((new[1] - old[1]) / size) <= rounding
        return settled

    first = improve((x, xp.zeros_like(data.lam)))
    return alternate(first, improve, has_settled, _MAX_PASSES)
