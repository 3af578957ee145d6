"""Polynomial baselines, with the names and defaults of pybaselines 1.2."""

from __future__ import annotations

from .._base.protocols import ArrayLike
from .._mathematics.unpenalised import Polynomial
from . import checks
from .arguments import Breaks, ChannelArguments, EngineChoice, NanPolicy, Peaks, WholeNumbers
from .result import Fit
from .unpenalised import Sweep, fit


def poly(
    X: ArrayLike,
    *,
    poly_order: WholeNumbers = 2,
    weights: ArrayLike | None = None,
    positions: ArrayLike | None = None,
    breaks: Breaks | None = None,
    axis: int = -1,
    exclude: ArrayLike | None = None,
    nan_policy: NanPolicy = "raise",
    engine: EngineChoice = "auto",
    workers: int | None = None,
) -> Fit:
    """The polynomial z that minimises Σ h (x − z)². Peaks pull it up, so exclude them.

    Arguments that are not listed are those of `eilers`.

    Args:
        poly_order: The polynomial's degree. A list gives a sweep.
        weights: The weights h: one for each channel, or shaped like X.
        positions: What the baseline is a polynomial in. The default is the channel's index.
        breaks: The indices of channels that start a piece, which is fitted by itself.
    """
    channels = ChannelArguments(axis, exclude, nan_policy, weights)
    sweep = _sweep("poly", poly_order, Polynomial())
    return fit(X, sweep, positions, breaks, channels, checks.execution(engine, workers))


def modpoly(
    X: ArrayLike,
    *,
    poly_order: WholeNumbers = 2,
    tol: float = 1e-3,
    max_iter: int = 250,
    weights: ArrayLike | None = None,
    use_original: bool = False,
    mask_initial_peaks: bool = False,
    peaks: Peaks = "up",
    positions: ArrayLike | None = None,
    breaks: Breaks | None = None,
    axis: int = -1,
    exclude: ArrayLike | None = None,
    nan_policy: NanPolicy = "raise",
    engine: EngineChoice = "auto",
    workers: int | None = None,
) -> Fit:
    """The modified polynomial (Lieber and Mahadevan-Jansen, 2003): fit z, take min(x, z), repeat.

    Arguments that are not listed are those of `poly`.

    Args:
        tol: A spectrum stops when its baseline changes by less than this, in relative norm.
        max_iter: The most fits after the first.
        use_original: Cut off the spectrum itself each time, and not what was left of it.
        mask_initial_peaks: Give weight 0 to the points that lie more than a standard deviation
            above the first fit.
        peaks: "up", or "down" for transmittance and reflectance.
    """
    channels = ChannelArguments(axis, exclude, nan_policy, weights, peaks)
    sweep = _sweep("modpoly", poly_order, _loop(tol, max_iter, use_original, mask_initial_peaks))
    return fit(X, sweep, positions, breaks, channels, checks.execution(engine, workers))


def imodpoly(
    X: ArrayLike,
    *,
    poly_order: WholeNumbers = 2,
    tol: float = 1e-3,
    max_iter: int = 250,
    weights: ArrayLike | None = None,
    use_original: bool = False,
    mask_initial_peaks: bool = True,
    num_std: float = 1.0,
    peaks: Peaks = "up",
    positions: ArrayLike | None = None,
    breaks: Breaks | None = None,
    axis: int = -1,
    exclude: ArrayLike | None = None,
    nan_policy: NanPolicy = "raise",
    engine: EngineChoice = "auto",
    workers: int | None = None,
) -> Fit:
    """The improved modified polynomial (Zhao et al., 2007), which allows for noise.

    It cuts the spectrum off at z + num_std s, where s is the residual's standard deviation.
    Arguments that are not listed are those of `modpoly`.

    Args:
        tol: A spectrum stops when s changes by less than this share.
        num_std: How far above the baseline a point still counts as noise, in units of s.
    """
    loop = _loop(tol, max_iter, use_original, mask_initial_peaks)
    loop = loop._replace(num_std=checks.number("num_std", num_std), watches_deviation=True)
    channels = ChannelArguments(axis, exclude, nan_policy, weights, peaks)
    sweep = _sweep("imodpoly", poly_order, loop)
    return fit(X, sweep, positions, breaks, channels, checks.execution(engine, workers))


def _loop(tol: float, max_iter: int, use_original: bool, mask_initial_peaks: bool) -> Polynomial:
    return Polynomial(
        max_iter=checks.whole_number("max_iter", max_iter, 0),
        tol=checks.number("tol", tol),
        uses_original=checks.flag("use_original", use_original),
        masks_peaks=checks.flag("mask_initial_peaks", mask_initial_peaks),
    )


def _sweep(method: str, poly_order: WholeNumbers, task: Polynomial) -> Sweep:
    orders, shape = checks.whole_numbers("poly_order", poly_order, 0)
    return Sweep(method, "poly_order", [task._replace(order=order) for order in orders], shape)
