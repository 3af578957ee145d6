"""The Savitzky-Golay filter."""

from __future__ import annotations

import math
from typing import Literal, NamedTuple, TypeAlias, cast

import numpy as np

from .._base.arrays import any_if_readable, namespace
from .._base.arrays.constants import constant
from .._base.arrays.devices import on_their_device
from .._base.arrays.operations import matmul
from .._base.arrays.transfer import move_to
from .._base.docstrings import arguments_from
from .._base.protocols import Array, ArrayLike, ResultArray
from .._inputs import checks
from .._inputs.arguments import Breaks
from .._inputs.batch import as_batch
from .._inputs.known_axis import gaps_in
from .._inputs.layout import break_indices, layout_of
from .._mathematics.problem import pieces_between
from .scatter import snv

Mode: TypeAlias = Literal["interp", "nearest", "mirror"]
_LEAST_BLOCK = 16
#: The filter's matrices grow with the square of its window.
_MOST_WINDOW = 4001


class Filter(NamedTuple):
    window: int
    degree: int
    derivative: int
    delta: float = 1.0


def checked_filter(window_length: object, polyorder: object, deriv: object) -> Filter:
    window = checks.whole_number("window_length", window_length, 1, _MOST_WINDOW)
    degree = checks.whole_number("polyorder", polyorder, 0, checks.MOST_DEGREE)
    derivative = checks.whole_number("deriv", deriv, 0)
    if not derivative <= degree < window:
        raise ValueError(
            f"savgol needs deriv <= polyorder < window_length; got {derivative}, {degree} and "
            f"{window}: raise the later ones"
        )
    return Filter(window, degree, derivative)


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

    Returns:
        An array shaped like X, in its library.

    Examples:
        >>> import spbc_xp as sx
        >>> X = sx.datasets.simulate().spectra
        >>> sx.preprocess.savgol(X, window_length=11, deriv=1).shape
        (100, 700)
    """
    checks.one_of("mode", mode, ("interp", "nearest", "mirror"))
    checks.number(
        "the size of delta", abs(delta) if isinstance(delta, (int, float)) else delta, positive=True
    )
    shape = Filter(*checked_filter(window_length, polyorder, deriv)[:3], float(delta))
    if shape.window % 2 == 0:
        raise ValueError(
            f"window_length is {shape.window}, which would shift the spectra by half a channel: "
            "give an odd number"
        )
    need = checks.MinChannels(shape.window, f"window_length={shape.window}")
    batch = as_batch(X, axis, need)
    masked = batch.excluded(None, "raise")
    if masked is not None and any_if_readable(masked):
        raise ValueError("X has masked values, which savgol cannot bridge: fill them in")
    batch.refuse_non_finite(None, "Fill them in, or drop those spectra or channels.")
    if (known := batch.labels.axis) is not None:
        breaks = gaps_in(known, break_indices(breaks, known.size), shape.window)
    layout = layout_of(batch.rows, need, batch.labels.positions(None), breaks)
    x, pieces = layout.in_order(batch.rows), pieces_between(layout.breaks, batch.rows.shape[1])
    parts = [part for piece in pieces for part in _with_ends(x[:, piece], shape, mode)]
    filtered = layout.as_given(namespace(x).concat(parts, axis=1))
    return cast(ResultArray, batch.restore(filtered[None, ...], ()))


def _with_ends(x: Array, shape: Filter, mode: Mode) -> list[Array]:
    xp, (m, n), half = namespace(x), x.shape, shape.window // 2
    if mode == "interp":
        ends = constant(_ends, x, shape)
        first = matmul(x[:, : shape.window], ends[:, :half])
        last = matmul(x[:, n - shape.window :], ends[:, half + 1 :])
        return [first, whole_windows(x, shape), last]
    if mode == "nearest":
        before, after = (xp.broadcast_to(end, (m, half)) for end in (x[:, :1], x[:, -1:]))
    else:
        before, after = (xp.flip(x[:, i : i + half], axis=1) for i in (1, n - 1 - half))
    return [whole_windows(xp.concat([before, x, after], axis=1), shape)]


def whole_windows(x: Array, shape: Filter) -> Array:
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


def _taps(shape: Filter, places: np.ndarray) -> np.ndarray:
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


def _ends(like: Array, shape: Filter) -> Array:
    places = np.arange(shape.window, dtype=np.float64) - shape.window // 2
    return move_to(_taps(shape, places), like)


def _band(like: Array, shape: Filter) -> Array:
    block = max(shape.window - 1, _LEAST_BLOCK)
    taps = np.concatenate([_taps(shape, np.zeros(1))[:, 0], np.zeros(2 * block)])
    # A negative index finds one of the zeros.
    return move_to(taps[np.arange(2 * block)[:, None] - np.arange(block)], like)
