"""The penalised smoother."""

from __future__ import annotations

from .._base.arrays import namespace, quietly
from .._base.arrays.devices import on_their_device
from .._base.protocols import Array, ArrayLike
from .._inputs import checks
from .._inputs.arguments import Breaks, EngineChoice, NanPolicy, Numbers, PenaltyArguments
from .._inputs.batch import Batch, as_batch
from .._mathematics.problem import Outcome
from . import diagnosis
from .result import Fit, as_fit
from .smoother import checked_smoother


@on_their_device
def eilers(
    X: ArrayLike,
    *,
    lam: Numbers = 1e4,
    diff_order: int = 2,
    positions: ArrayLike | None = None,
    stiffness: Numbers | None = None,
    breaks: Breaks | None = None,
    weights: ArrayLike | None = None,
    axis: int = -1,
    exclude: ArrayLike | None = None,
    nan_policy: NanPolicy = "raise",
    engine: EngineChoice = "auto",
    workers: int | None = None,
) -> Fit:
    """Eilers' smoother, also called Whittaker's: a smooth curve through the whole spectrum.

    For each spectrum x, the baseline z minimises

        Σ h (x − z)² + lam ‖D z‖²

    where h are fixed weights, and D takes differences between neighbouring channels. Peaks pull z
    up, unless you exclude them.

    Source: Eilers, Analytical Chemistry 75 (2003) 3631.

    Args:
        X: Spectra: an array of NumPy, PyTorch, JAX or CuPy, a pandas or xarray object, or what
            `io.read` returns. It is never changed.
        lam: How stiff the baseline is. Try powers of ten. It is λ² in the paper on SPBCN and
            SPBCI, and `lam` in pybaselines. A list gives a sweep.
        diff_order: 1 penalises the baseline's slope, and 2 its curvature.
        positions: Where each channel lies, such as its wavenumber. They may be uneven, descending,
            shuffled or repeated, and their unit does not matter. The default is the axis that
            comes with X, from its file or the labels of its channels, or else even steps.
        stiffness: Multiplies lam. One value above 0 for each channel, or any shape that broadcasts
            against X, such as (m, 1) for each of m spectra.
        breaks: The indices of channels that start a piece with a baseline of its own. If
            `positions` is shuffled, such a piece runs from that channel's position upwards.
        weights: The weights h: one for each channel, or shaped like X. The default is 1.
        axis: The axis of X along which a spectrum runs.
        exclude: Booleans, one for each channel or shaped like X. A channel that is True never
            influences the fit, and the baseline bridges it.
        nan_policy: "raise", or "omit" to exclude values that are not finite.
        engine: "auto" takes compiled code where there is some. "portable" uses only the array
            library of X, and is slower.
        workers: How many threads the compiled code takes on the CPU. The default is every core,
            or torch's setting.

    Returns:
        A `Fit`, with the arrays `baseline` and `corrected`.

    Examples:
        >>> import spbc_xp as sx
        >>> X = sx.datasets.simulate().spectra
        >>> fit = sx.eilers(X, lam=[1e4, 1e6, 1e8])
        >>> fit.corrected.shape
        (3, 100, 700)
    """
    order, execution = checks.difference_order(diff_order), checks.execution(engine, workers)
    batch = as_batch(X, axis, order, lam, weights, stiffness, positions)
    h = fixed_weights(batch, batch.weights(weights), batch.excluded(exclude, nan_policy))
    penalty = PenaltyArguments(lam, order, positions, stiffness, breaks)
    smoother = checked_smoother(batch, penalty, execution, positive_lam=h is not None)
    diagnosis.check_weights(h, smoother, alone=batch.rows.shape[0] == 1)
    with quietly(batch.rows):
        z = smoother.smooth(batch.rows[None, ...], None if h is None else h[None, ...])
    xp = namespace(z)
    finite = xp.all(
        diagnosis.solved(batch, smoother.layout, z, None if h is None else h == 0), axis=1
    )
    return as_fit(
        batch, lam, smoother.lam_shape, Outcome(z, xp.ones_like(finite, dtype=xp.int32), finite)
    )


def fixed_weights(batch: Batch, weights: Array | None, excluded: Array | None) -> Array | None:
    """(1 or m, n) weights that are 0 where a channel is excluded, or None if all are 1."""
    xp = namespace(batch.rows)
    if excluded is None:
        return weights
    if weights is None:
        return xp.astype(~excluded, batch.rows.dtype)
    return xp.where(excluded, 0.0, weights)
