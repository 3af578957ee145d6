"""What every method returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from .._base.arrays import Array, namespace
from .._kernels import pytrees
from .batch import Batch

if TYPE_CHECKING:
    from .model import Model


@pytrees.node
@dataclass(frozen=True, eq=False)
class Fit:
    """Baselines, in the library, device and float dtype of X. A pytree in JAX and in torch.

    Attributes:
        baseline: Of shape `lam.shape + X.shape`.
        n_iter: Passes made. One number for each lam, and for the reweighted methods also for
            each spectrum.
        converged: Shaped like `n_iter`. False where the passes ran out or a baseline is NaN.
        model: For the supervised methods, what corrects new samples. Otherwise None.
    """

    baseline: Array
    n_iter: Array
    converged: Array
    model: Model | None
    _spectra: Array = field(repr=False)

    @property
    def corrected(self) -> Array:
        """X less the baseline, computed on each access. X is referred to, not copied."""
        return self._spectra - self.baseline


def as_fit(
    batch: Batch,
    lam_shape: tuple[int, ...],
    baselines: Array,
    passes: Array,
    converged: Array,
    model: Any = None,
) -> Fit:
    """Shape a (g, m, n) result, with a (g,) or (g, m) status, as the caller's X and lam."""
    xp = namespace(baselines)
    pytrees.register_for(baselines)
    shape = lam_shape if passes.ndim == 1 else (*lam_shape, *batch.shape)
    # With as many axes as the baseline, it still lines up after vmap has added one.
    spectra = batch.spectra[(*[None] * len(lam_shape), ...)]
    status = xp.reshape(passes, shape), xp.reshape(converged, shape)
    return Fit(batch.restore(baselines, lam_shape), *status, model, spectra)
