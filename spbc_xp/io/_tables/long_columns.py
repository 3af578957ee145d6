"""What each column of a table would hold, if it were in long form."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._choice import named
from .axis import WAVELENGTH_NAME
from .axis_columns import PIXEL_NAME, SHIFT_NAME
from .signals import signal_of, spectra_among

_INTENSITY_NAME = re.compile("intens|absorb|reflect|transmi|counts|signal|value")


class LongColumns(NamedTuple):
    position: int
    intensity: int
    unused: list[int]  # further axes and signals
    keys: list[int]


def long_columns(
    names: list[str],
    numeric: list[int],
    values_of: Callable[[int], np.ndarray],
    position: int | None,
    signal: list[str] | None,
) -> LongColumns:
    """Position and intensity are as named, or else the last two columns of numbers.

    Any other column is a key, unless it is named as an axis or a signal and also changes from row
    to row with the position. A key called "reference" or "shift" does not.
    """
    lower = [name.casefold() for name in names]
    axes = [j for j in numeric if WAVELENGTH_NAME.search(lower[j])]
    if position is None and axes:
        position = max(
            axes, key=lambda j: (_moves(values_of(j)), bool(SHIFT_NAME.search(lower[j])))
        )
    position = numeric[-2:][0] if position is None else position
    others = [j for j in numeric if j != position] or [position]
    moving = [j for j in others if _moves(values_of(j))] if _moves(values_of(position)) else []
    more_axes = [j for j in moving if j in axes or PIXEL_NAME.fullmatch(lower[j])]
    signals = {j: names[j] for j in moving if lower[j] != "sample" and _is_signal(names[j])}
    chosen = [j for j in others if _INTENSITY_NAME.search(lower[j])]
    if signal:
        chosen = [others[i] for i in named(signal, [names[j] or f"column {j + 1}" for j in others])]
    elif len(signals) > 1:
        chosen = spectra_among(signals, values_of, bool(SHIFT_NAME.search(lower[position])))
    intensity = (
        chosen[0] if len(chosen) == 1 else ([j for j in others if j not in more_axes] or others)[-1]
    )
    # Several signals of equal rank stay keys, so the table does not pass for long form.
    unused = {*more_axes, *(signals if len(chosen) == 1 else ())} - {intensity}
    keys = [j for j in range(len(names)) if j not in (position, intensity, *unused)]
    return LongColumns(position, intensity, sorted(unused), keys)


def _is_signal(name: str) -> bool:
    role, subject, _ = signal_of(name)
    return role is not None and not subject


def _moves(values: np.ndarray) -> bool:
    return bool(2 * np.count_nonzero(values[1:] != values[:-1]) > values.size)
