"""SPBCN: smooth what the analytes leave unexplained."""

from __future__ import annotations

from ..._base.arrays.devices import on_their_device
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
from ..._mathematics import spbc
from ..._mathematics.linalg import condensed
from ..._mathematics.spbc import Smooth
from .. import diagnosis
from ..catalogue import SupervisedParts, register
from ..eilers import eilers
from ..result import Fit
from .inputs import checked_supervised
from .model import smoothing, supervised_record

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
    channels = ChannelArguments(axis, exclude, nan_policy)
    execution, is_closed = checks.execution(engine, workers), solver == "auto"
    inputs = checked_supervised(
        X, analytes, penalty, channels, execution, positive_lam=False, only_projects=is_closed
    )

    if is_closed:
        inputs, x_on_a = inputs.projected()
        return inputs.as_result("spbcn", spbc.spbcn_w_step(x_on_a), None)
    smooth = smoothing(inputs.smoother, inputs.excluded)
    last, passes, converged = spbc.spbcn_loop(inputs.x, inputs.a, inputs.lam, smooth, _MAX_PASSES)
    diagnosis.warn_unconverged("spbcn", ~converged, _MAX_PASSES)
    # Every lam reaches the same W.
    return inputs.as_result("spbcn", last.w[0, ...], None, (passes, converged))


def _baselines(x: Array, a: Array, w: Array, g: object, excluded: object, smooth: Smooth) -> Array:
    return spbc.spbcn_z_step(x, a, w, smooth)


SPBCN = register(supervised_record(spbcn, "SPBCN", SupervisedParts(_baselines, condensed)))
