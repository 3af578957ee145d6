"""The treatments among which the targets choose."""

from __future__ import annotations

from itertools import product

from ..._steps.step import Step, Steps

_SMOOTHING = (1e2, 1e4)
_BASELINES = {1: (1.0, 1e2, 1e4), 2: (1.0, 1e2, 1e4, 1e6, 1e8)}
_BEFORE_SCALING = {1: (1.0, 1e2), 2: (1e2, 1e4, 1e6, 1e8)}
_STIFF = (1e2, 1e4, 1e6)
#: With fewer in a piece, a baseline of order 2 is the spectrum itself.
LEAST_CHANNELS = 3


def bank(has_analytes: bool) -> list[Steps]:
    """The first leaves the spectra as they are."""
    snv, unit, covariate = (Step("snv"),), (Step("normalize"),), (Step("covariate"),)
    smooth = [(Step("smooth", {"lam": lam}),) for lam in _SMOOTHING]
    reweighted = [(Step(name, {"lam": lam}),) for name in ("asls", "arpls") for lam in _STIFF]
    linear = product([(), snv], [(), *smooth], [(), *_sweep("eilers", _BASELINES)])
    treatments = [
        *(scaling + smoothing + baseline for scaling, smoothing, baseline in linear),
        *(smooth[0] + baseline + unit for baseline in _sweep("eilers", _BEFORE_SCALING)),
        *(baseline + scaling for baseline, scaling in product(reweighted, [(), unit])),
    ]
    if not has_analytes:
        return treatments
    band = smooth[0] + _sweep("eilers", {2: (1e4,)})[0]
    return [
        *treatments,
        *_sweep("spbcn", {1: (1e2, 1e4), 2: (1e4, 1e6)}),
        *((Step("spbci", {"diff_order": order}),) for order in (1, 2)),
        *(
            first + covariate
            for first in ((), snv, smooth[0], band, snv + band, band + unit, reweighted[1] + unit)
        ),
    ]


def scouts() -> list[Steps]:
    """Enough to show which rows are grossly wrong."""
    return [(), (Step("snv"), Step("smooth", {"lam": 1e2}), *_sweep("eilers", {1: (1e2,)})[0])]


def _sweep(name: str, lams: dict[int, tuple[float, ...]]) -> list[Steps]:
    return [
        (Step(name, {"lam": lam, "diff_order": order}),)
        for order, values in lams.items()
        for lam in values
    ]
