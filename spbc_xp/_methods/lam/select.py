"""Choosing lam for a method that is named."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Unpack, cast

from ..._base.arrays.devices import on_their_device
from ..._base.protocols import Array, ArrayLike
from ..._inputs import checks
from ..._inputs.arguments import ChannelArguments, Numbers, Options, PenaltyArguments, SmootherName
from ..catalogue import SMOOTHERS, check_options, defaults
from ..result import Fit
from .choosing import LamSelection, choose, default_grid
from .grid_scorer import Criterion, LamSearch


@on_their_device
def select_lam(
    X: ArrayLike,
    method: SmootherName | Callable[..., Fit] = "arpls",
    *,
    lam: Numbers | None = None,
    criterion: Criterion | None = None,
    **options: Unpack[Options],
) -> LamSelection:
    """Choose one lam for a batch of spectra, and in `.stiffness` one for each of them.

    It scores each lam of a grid, and takes the lowest. For `eilers`, with n channels and the
    smoothing matrix S that gives z = S x, generalised cross-validation is

        GCV = n ‖x − z‖² / (n − trace of S)²

    The other criterion for `eilers` is restricted maximum likelihood (REML). That for the
    reweighted methods is this library's own heuristic; the manual's mathematics page has its terms.

    It warns if the choice is at an end of the grid, or a close call between distant values; and
    for `eilers`, if the noise is correlated between channels, which misleads its criteria.

    Source: for GCV, Craven and Wahba, Numerische Mathematik 31 (1979) 377; for REML, Patterson and
    Thompson, Biometrika 58 (1971) 545.

    Args:
        X: Spectra, as for the method.
        method: `eilers` or a reweighted method, or its name. For the others use `evaluate`.
        lam: The grid. The default is every half decade from 10 to 1e10, or from 0.01 for `eilers`.
        criterion: For `eilers`, "gcv" (the default) or "reml"; both aim at removing noise. The
            reweighted methods have "baseline", which aims at the baseline.
        **options: Further arguments of the method, such as `positions`. With `stiffness`, the
            choice is of the lam that it multiplies.

    Returns:
        A `LamSelection`, with the chosen `lam` and all `scores`.

    Examples:
        >>> import spbc_xp as sx
        >>> X = sx.datasets.simulate(20).spectra
        >>> choice = sx.select_lam(X, "arpls")
        >>> sx.arpls(X, lam=choice.lam).corrected.shape
        (20, 700)
    """
    given = getattr(method, "__name__", method)
    if given not in SMOOTHERS:
        raise ValueError(
            f"method must be one of {', '.join(SMOOTHERS)}; got {given!r}. "
            "For another method, let evaluate choose by how well it predicts"
        )
    name = cast(SmootherName, given)
    check_options(name, options)
    allowed: tuple[Criterion, ...] = ("gcv", "reml") if name == "eilers" else ("baseline",)
    criterion = criterion or allowed[0]
    checks.one_of("criterion", criterion, allowed)
    rest: dict[str, Any] = {"peaks": "up"} | defaults(name) | options
    rest["lam"] = default_grid(name) if lam is None else lam
    penalty = PenaltyArguments(*(rest.pop(key) for key in PenaltyArguments._fields))
    channels = ChannelArguments(*(rest.pop(key) for key in ChannelArguments._fields))

    def run(x: Array, penalty: PenaltyArguments, own: ChannelArguments) -> Fit:
        by_channel = {"exclude": own.exclude, "weights": own.weights}
        return SMOOTHERS[name](x, **penalty._asdict(), **by_channel, **rest)

    execution = checks.execution(rest["engine"], rest["workers"])
    return choose(X, LamSearch(name, run, penalty, channels, execution, criterion))
