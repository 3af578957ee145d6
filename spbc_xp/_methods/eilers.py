"""The penalised smoother."""

from __future__ import annotations

from typing import Any

from .._base.arrays import Array, is_jax, is_readable, is_traced, namespace, quietly
from .._base.memory import check_sweep_fits
from .._kernels import dispatch
from .._kernels.contract import Solve
from .._smoothing.smoother import smooth
from . import checks, diagnosis
from .batch import Batch, as_batch
from .result import Fit, as_fit


def eilers(
    X: Array,
    *,
    lam: Any = 1e4,
    diff_order: int = 2,
    weights: Any = None,
    axis: int = -1,
    exclude: Any = None,
    nan_policy: str = "raise",
    engine: str = "auto",
    workers: int | None = None,
) -> Fit:
    """Smooth each spectrum x by minimising Σ h (x − z)² + lam ‖D z‖² (Eilers, 2003).

    Args:
        X: Spectra on an evenly spaced axis, in any Array API library. Never changed.
        lam: The penalty, which is the paper's λ². An array gives a sweep.
        diff_order: The order of the differences D: 1 or 2.
        weights: The fixed weights h: one for each channel, or shaped like X.
        axis: The channel axis. Every other axis is batch.
        exclude: Booleans, one for each channel or shaped like X. A channel that is True never
            influences the fit, and the baseline bridges it.
        nan_policy: "raise", or "omit" to exclude values that are not finite.
        engine: "auto" takes a kernel if there is one; "portable" uses only the Array API.
        workers: Threads for the CPU kernels. The default is every core, or torch's setting.
    """
    order, chosen = checks.difference_order(diff_order), checks.engine_choice(engine, workers)
    batch = as_batch(X, axis, order, lam, weights)
    h = fixed_weights(batch, weights, exclude, nan_policy)
    lams, lam_shape = checks.lam_values(lam, batch.rows, positive=h is not None)
    check_sweep_fits(batch.rows, lams.shape[0])
    diagnosis.check_weights(h, lams, order, chosen, alone=batch.rows.shape[0] == 1)
    with quietly(batch.rows):
        z = smooth(batch.rows[None, ...], None if h is None else h[None, ...], lams, order, chosen)
    xp = namespace(z)
    finite = diagnosis.solved(batch, z, None if h is None else h == 0)
    return as_fit(batch, lam_shape, z, xp.ones_like(lams, dtype=xp.int32), xp.all(finite, axis=1))


def fixed_weights(batch: Batch, weights: Any, exclude: Any, nan_policy: str) -> Array | None:
    """(1 or m, n) weights that are 0 where a channel is excluded, or None if all are 1."""
    xp = namespace(batch.rows)
    h, excluded = batch.weights(weights), batch.excluded(exclude, nan_policy)
    if excluded is None:
        return h
    return xp.astype(~excluded, batch.rows.dtype) if h is None else xp.where(excluded, 0.0, h)


def which_engine(X: Array, *, engine: str = "auto") -> str:
    """The path that solves take for X: "numba", "cuda" or "portable".

    A JAX tracer has no device yet, so for one this answers for JAX's default backend.
    """
    tuned, x = checks.engine_choice(engine, None).tuned, checks.as_array("X", X)
    if tuned and is_jax(x):
        import jax

        on_cpu = jax.default_backend() == "cpu" if is_traced(x) else is_readable(x)
        return "numba" if on_cpu else "portable"
    return dispatch.kernel_for(x, Solve(2)) if tuned else "portable"
