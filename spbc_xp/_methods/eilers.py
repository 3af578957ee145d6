"""The penalised smoother."""

from __future__ import annotations

from .._base.arrays import namespace, quietly
from .._base.devices import on_their_device
from .._base.protocols import Array, ArrayLike
from .._mathematics.problem import Outcome
from . import checks, diagnosis
from .arguments import Breaks, EngineChoice, NanPolicy, Numbers, PenaltyArguments
from .batch import Batch, as_batch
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
    """Smooth each spectrum x by minimising Σ h (x − z)² + lam ‖D z‖² (Eilers, 2003).

    Args:
        X: Spectra, in any Array API library. Never changed.
        lam: The penalty, which is the paper's λ². An array gives a sweep.
        diff_order: The order of the differences D: 1 or 2.
        positions: Where each channel lies, such as its wavenumber. They may be uneven, descending,
            shuffled or repeated, and their unit does not matter. The default is even steps.
        stiffness: Multiplies lam. One value above 0 for each channel, or any shape that broadcasts
            against X, such as (m, 1) for each of m spectra.
        breaks: The indices of channels that start a piece with a baseline of its own. If
            `positions` is shuffled, such a piece runs from that channel's position upwards.
        weights: The fixed weights h: one for each channel, or shaped like X.
        axis: The channel axis. Every other axis is batch.
        exclude: Booleans, one for each channel or shaped like X. A channel that is True never
            influences the fit, and the baseline bridges it.
        nan_policy: "raise", or "omit" to exclude values that are not finite.
        engine: "auto" takes a kernel if there is one; "portable" uses only the Array API.
        workers: Threads for the CPU kernels. The default is every core, or torch's setting.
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
