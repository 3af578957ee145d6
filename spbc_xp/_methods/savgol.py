"""The Savitzky-Golay filter."""

from __future__ import annotations

import math
from typing import Literal, NamedTuple, TypeAlias, cast, get_args

import numpy as np

from .._base.arrays import any_if_readable, may_be_any, namespace, to_numpy
from .._base.arrays.devices import on_their_device
from .._base.arrays.operations import matmul, zeros
from .._base.arrays.transfer import constant, move_to
from .._base.docstrings import arguments_from
from .._base.protocols import Array, ArrayLike, ResultArray
from .._inputs import checks
from .._inputs.arguments import Breaks
from .._inputs.batch import as_batch
from .._inputs.layout import Layout, layout_of
from .._mathematics.problem import pieces_between
from .catalogue import Arguments, Method, register
from .scatter import snv
from .stage import Channels, Stage

Mode: TypeAlias = Literal["interp", "nearest", "mirror"]
_LEAST_BLOCK = 16
#: The filter's matrices grow with the square of its window.
_MOST_WINDOW = 4001
_SIZES = "window_length", "polyorder", "deriv", "delta"
_IF_NOT_FINITE = "Fill them in, or drop those spectra or channels."


class _Filter(NamedTuple):
    window: int
    degree: int
    derivative: int
    delta: float


def _checked_filter(*sizes: object, mode: Mode | None) -> _Filter:
    window_length, polyorder, deriv, delta = sizes
    window = checks.whole_number("window_length", window_length, 1, _MOST_WINDOW)
    degree = checks.whole_number("polyorder", polyorder, 0, checks.MOST_DEGREE)
    derivative = checks.whole_number("deriv", deriv, 0)
    if not derivative <= degree < window:
        raise ValueError(
            f"savgol needs deriv <= polyorder < window_length; got {derivative}, {degree} and "
            f"{window}: raise the later ones"
        )
    size = abs(delta) if isinstance(delta, (int, float)) else delta
    checks.number("the size of delta", size, positive=True)
    if mode is not None and window % 2 == 0:
        raise ValueError(
            f"window_length is {window}, which would shift the spectra by half a channel: "
            "give an odd number"
        )
    return _Filter(window, degree, derivative, float(cast(float, delta)))


@arguments_from(snv)
@on_their_device
def savgol(
    X: ArrayLike,
    window_length: int = 15,
    polyorder: int = 2,
    deriv: int = 0,
    *,
    delta: float = 1.0,
    mode: Mode = "interp",
    breaks: Breaks | None = None,
    axis: int = -1,
) -> ResultArray:
    """The Savitzky-Golay filter, which smooths or differentiates.

    At each channel i it returns the value, or a derivative, of the polynomial q that minimises

        Σ (xⱼ − q(j))², over the window around i

    The arguments are named as in SciPy's `savgol_filter`. Channels count as evenly spaced. If X
    comes with an axis, they are taken in its order, and no window reaches across a gap.

    Source: Savitzky and Golay, Analytical Chemistry 36 (1964) 1627.

    Args:
        window_length: An odd number of channels.
        polyorder: The polynomial's degree.
        deriv: 0 smooths, and 1 or 2 gives that derivative.
        delta: The step between channels, for derivatives. It is negative on a falling axis.
        mode: At the ends, "interp" reads off the last whole window's polynomial. "nearest" repeats
            the last channel, as chemotools does, and "mirror" reflects the spectrum.
        breaks: The indices of channels that start a piece, which is filtered by itself.

    Examples:
        >>> import spbc_xp as sx
        >>> X = sx.datasets.simulate().spectra
        >>> sx.preprocess.savgol(X, window_length=11, deriv=1).shape
        (100, 700)
    """
    checks.one_of("mode", mode, get_args(Mode))
    shape = _checked_filter(window_length, polyorder, deriv, delta, mode=mode)
    batch = as_batch(X, axis, need := _need(shape.window))
    masked = batch.excluded(None, "raise")
    if masked is not None and any_if_readable(masked):
        raise ValueError("X has masked values, which savgol cannot bridge: fill them in")
    batch.refuse_non_finite(None, _IF_NOT_FINITE)
    channels = Channels(axis=batch.labels.axis, stops_at_gaps=True)
    breaks = channels.breaks_for_windows(breaks, shape.window)
    layout = layout_of(batch.rows, need, batch.labels.positions(None), breaks)
    return cast(
        ResultArray, batch.restore(_filtered(batch.rows, shape, layout, mode)[None, ...], ())
    )


def _as_step(stage: Stage, arguments: Arguments) -> Stage:
    """What is excluded or missing spoils each window that holds it, and is so there too.

    For a regression the ends are excluded as well, unless a mode is written out.
    """
    channels, usual = stage.channels, None if stage.is_for_regression else "interp"
    mode = cast("Mode | None", usual if arguments["mode"] is None else arguments["mode"])
    checks.one_of("mode", "interp" if mode is None else mode, get_args(Mode))
    shape = _checked_filter(*(arguments[key] for key in _SIZES), mode=mode)
    batch = as_batch(stage.x, -1, need := _need(shape.window) if mode else 1)
    xp, x = namespace(batch.rows), batch.rows
    breaks = channels.breaks_for_windows(arguments["breaks"], shape.window)
    layout = layout_of(x, need, channels.positions, breaks)

    def is_spoilt(is_known: Array, layout: Layout) -> Array:
        share = _filtered(is_known, _Filter(shape.window, 0, 0, 1.0), layout, mode)
        return cast(Array, share < 1 - 0.5 / shape.window)

    exclude = np.zeros(x.shape[1], bool) if channels.exclude is None else channels.exclude
    if not stage.omits_missing:
        batch.refuse_non_finite(move_to(exclude, x, xp.bool), _IF_NOT_FINITE)
    if channels.exclude is not None or mode is None:
        counted = 1.0 - exclude[None, :]
        exclude = to_numpy(is_spoilt(counted, layout.beside(counted)))[0]
        channels = channels._replace(exclude=exclude)
        if exclude.all():
            raise ValueError(
                f"savgol finds no {shape.window} channels in a row: give it a smaller window_length"
            )
    if stage.is_for_regression or not may_be_any(~(is_known := xp.isfinite(x))):
        x = _filtered(x, shape, layout, mode)
    else:
        x = _filtered(xp.where(is_known, x, 0.0), shape, layout, mode)
        x = xp.where(is_spoilt(xp.astype(is_known, x.dtype), layout), math.nan, x)
    return stage._replace(x=batch.restore(x[None, ...], ()), channels=channels)


def _need(window: int) -> checks.MinChannels:
    return checks.MinChannels(window, f"window_length={window}")


def _filtered(x: Array, shape: _Filter, layout: Layout, mode: Mode | None) -> Array:
    """Without a mode, the result is 0 where no whole window fits."""
    x, pieces = layout.in_order(x), pieces_between(layout.breaks, x.shape[1])
    parts = [part for piece in pieces for part in _with_ends(x[:, piece], shape, mode)]
    return layout.as_given(namespace(x).concat(parts, axis=1))


def _with_ends(x: Array, shape: _Filter, mode: Mode | None) -> list[Array]:
    xp, (m, n), half = namespace(x), x.shape, shape.window // 2
    if mode is None and n < shape.window:
        return [xp.zeros_like(x)]
    if mode is None:
        return [
            zeros((m, (shape.window - 1) // 2), x),
            _whole_windows(x, shape),
            zeros((m, half), x),
        ]
    if mode == "interp":
        ends = constant(_ends, x, shape)
        first = matmul(x[:, : shape.window], ends[:, :half])
        last = matmul(x[:, n - shape.window :], ends[:, half + 1 :])
        return [first, _whole_windows(x, shape), last]
    if mode == "nearest":
        before, after = (xp.broadcast_to(end, (m, half)) for end in (x[:, :1], x[:, -1:]))
    else:
        before, after = (xp.flip(x[:, i : i + half], axis=1) for i in (1, n - 1 - half))
    return [_whole_windows(xp.concat([before, x, after], axis=1), shape)]


def _whole_windows(x: Array, shape: _Filter) -> Array:
    """The filter at the middle of each window that fits: (m, n − window + 1).

    A block of results depends on two blocks of channels, so two matrix products give them all.
    """
    xp, (m, n), band = namespace(x), x.shape, constant(_band, x, shape)
    block, count = band.shape[1], n - shape.window + 1
    width = ((count - 1) // block + 2) * block
    padding = xp.broadcast_to(xp.zeros_like(x[:, :1]), (m, width - n))
    blocks = xp.reshape(xp.concat([x, padding], axis=1), (-1, block))
    own, next_ones = (
        xp.reshape(matmul(blocks, half), (-1, width)) for half in (band[:block, :], band[block:, :])
    )
    return own[:, :count] + next_ones[:, block : block + count]


def _taps(shape: _Filter, places: np.ndarray) -> np.ndarray:
    """(window, places): each channel's share in the result at these offsets from the middle."""
    window, degree, derivative, delta = shape
    reach = max(window - 1, 1) / 2
    t = (np.arange(window, dtype=np.float64) - (window - 1) / 2) / reach
    fit = np.linalg.pinv(np.stack([t**power for power in range(degree + 1)]))
    slopes = [
        (places / reach) ** (power - derivative) * (math.factorial(power) / math.factorial(i))
        for i, power in enumerate(range(derivative, degree + 1))
    ]
    return np.asarray(fit[:, derivative:] @ np.stack(slopes) / (reach * delta) ** derivative)


def _ends(like: Array, shape: _Filter) -> Array:
    places = np.arange(shape.window, dtype=np.float64) - shape.window // 2
    return move_to(_taps(shape, places), like)


def _band(like: Array, shape: _Filter) -> Array:
    block = max(shape.window - 1, _LEAST_BLOCK)
    taps = np.concatenate([_taps(shape, np.zeros(1))[:, 0], np.zeros(2 * block)])
    # A negative index finds one of the zeros.
    return move_to(taps[np.arange(2 * block)[:, None] - np.arange(block)], like)


register(
    Method(
        savgol,
        "Savitzky-Golay",
        step_defaults={"window_length": 15, "polyorder": 2, "deriv": 1, "mode": None},
        apply=_as_step,
        least_channels=lambda own: checks.whole_number("window_length", own["window_length"], 1),
    )
)
