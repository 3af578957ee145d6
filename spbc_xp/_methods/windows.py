"""SNIP and the morphological opening, with the names and defaults of pybaselines 1.2."""

from __future__ import annotations

from .._base.options import OptionError, argument
from .._base.protocols import ArrayLike, Shape
from .._mathematics.unpenalised import Clipping, Opening
from . import checks
from .arguments import Breaks, ChannelArguments, EngineChoice, NanPolicy, Peaks, WholeNumbers
from .result import Fit
from .unpenalised import Sweep, fit


def snip(
    X: ArrayLike,
    *,
    max_half_window: WholeNumbers | None = None,
    decreasing: bool = False,
    smooth_half_window: int | None = None,
    filter_order: int = 2,
    peaks: Peaks = "up",
    positions: ArrayLike | None = None,
    breaks: Breaks | None = None,
    axis: int = -1,
    exclude: ArrayLike | None = None,
    nan_policy: NanPolicy = "raise",
    engine: EngineChoice = "auto",
    workers: int | None = None,
) -> Fit:
    """Statistics-sensitive non-linear iterative peak clipping (Ryan et al., 1988).

    For k from 1 to the half window, each point becomes min(xᵢ, (xᵢ₋ₖ + xᵢ₊ₖ)/2). The ends are first
    continued by straight lines. Arguments that are not listed are those of `mor`.

    Args:
        max_half_window: About half the base of the widest peak, in channels. A list gives a sweep.
            The default is chosen as in `mor`. More than half the spectrum counts as half.
        decreasing: Let k fall instead, which gives a smoother baseline.
        smooth_half_window: A point that is not clipped becomes the mean of this many neighbours on
            each side and itself, which lifts the baseline into the noise.
        filter_order: 2, 4, 6 or 8. A higher one follows a curved baseline further.
    """
    order = checks.whole_number("filter_order", filter_order, 2)
    if order not in (2, 4, 6, 8):
        raise OptionError(argument("filter_order"), f" must be 2, 4, 6 or 8; got {order}")
    settings = checks.flag("decreasing", decreasing), smoothing_of(smooth_half_window), order
    sizes, shape = _half_windows("max_half_window", max_half_window)
    sweep = Sweep("snip", "max_half_window", [Clipping(size, *settings) for size in sizes], shape)
    channels = ChannelArguments(axis, exclude, nan_policy, None, peaks)
    return fit(X, sweep, positions, breaks, channels, checks.execution(engine, workers))


def mor(
    X: ArrayLike,
    *,
    half_window: WholeNumbers | None = None,
    peaks: Peaks = "up",
    positions: ArrayLike | None = None,
    breaks: Breaks | None = None,
    axis: int = -1,
    exclude: ArrayLike | None = None,
    nan_policy: NanPolicy = "raise",
    engine: EngineChoice = "auto",
    workers: int | None = None,
) -> Fit:
    """The morphological baseline of Perez-Pueyo, Soneira and Ruiz-Moreno (2010).

    The opening o is the moving maximum of the moving minimum. The baseline is the lower of o, and
    the mean of o's own moving minimum and maximum. Arguments that are not listed are those of
    `eilers`.

    Args:
        half_window: About half the base of the widest peak, in channels. A list gives a sweep. By
            default each spectrum gets the first at which its opening stops changing.
        peaks: "up", or "down" for transmittance and reflectance.
        positions: They put the channels in order. Windows still count channels.
        breaks: The indices of channels that start a piece, which is fitted by itself.
        exclude: Booleans, True for each channel to leave out. A straight line takes their place.
    """
    sizes, shape = _half_windows("half_window", half_window)
    sweep = Sweep("mor", "half_window", [Opening(size) for size in sizes], shape)
    channels = ChannelArguments(axis, exclude, nan_policy, None, peaks)
    return fit(X, sweep, positions, breaks, channels, checks.execution(engine, workers))


def smoothing_of(half_window: int | None) -> int:
    return 0 if half_window is None else checks.whole_number("smooth_half_window", half_window, 0)


def _half_windows(name: str, given: WholeNumbers | None) -> tuple[list[int], Shape]:
    return ([0], ()) if given is None else checks.whole_numbers(name, given, 1)
