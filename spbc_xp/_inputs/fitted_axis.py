"""The axis on which a treatment or a calibration was fitted, and whether new spectra are on it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._base.arrays import to_numpy
from .._base.messages import Message, Option, OptionError
from . import checks
from .labels import as_index, as_numbers, matching, same_axis

if TYPE_CHECKING:
    import pandas as pd


class FittedAxis(NamedTuple):
    """What was known of the channels. The treatments follow `Channels`, and not this."""

    size: int
    positions: np.ndarray | None
    labels: tuple[str, ...] | None

    def stretch_in(self, axis: np.ndarray) -> np.ndarray:
        """Flags of our channels, if that axis has them and more at its ends. Otherwise of all."""
        own = self.positions
        if own is not None and 1 < own.size < axis.size:
            slack = np.diff(np.sort(own)).min() / 4
            inside = (axis >= own.min() - slack) & (axis <= own.max() + slack)
            if same_axis(np.sort(own), np.sort(axis[inside])):
                return np.asarray(inside)
        return np.ones(axis.size, bool)

    def fits(self, size: int, labels: pd.Index | None, positions: object) -> bool:
        """Whether such spectra may be on this axis, in some order."""
        try:
            self.order_of(size, labels, positions)
        except OptionError:
            return False
        return True

    def order_of(
        self, size: int, labels: pd.Index | None, positions: object, owner: str = "calibration"
    ) -> np.ndarray | None:
        """The order that puts new spectra on this axis, or None if they are on it."""
        remedy = Message(
            Option("resample the spectra", "pass --resample", "resample"), ", or fit anew"
        )
        if size != self.size:
            raise OptionError(
                f"the spectra have {size} channels, but the {owner}'s axis has {self.size}: ",
                remedy,
            )
        if positions is not None:
            given = to_numpy(checks.unmasked("positions", positions))
            if given.shape != (size,):
                raise ValueError(f"positions has shape {given.shape}: give one for each channel")
            if self.positions is not None:
                labels = as_index(given.tolist())
        if labels is None or _only_count(labels, size):
            return None
        by_position = self.positions is not None and as_numbers(labels) is not None
        by_label = self.labels is not None and (positions is None or self.positions is None)
        known = [as_index(self.labels or ())] if by_label else []
        known += [as_index(np.asarray(self.positions).tolist())] if by_position else []
        for fitted in known:
            if (order := matching(labels, fitted, are_channels=True)) is not None:
                return None if (order == np.arange(size)).all() else order
        if known:
            raise OptionError(
                f"the axis of these spectra, from {labels[0]} to {labels[-1]}, differs from the "
                f"{owner}'s, from {known[0][0]} to {known[0][-1]}: ",
                remedy,
            )
        return None

    @classmethod
    def from_header(cls, entry: Mapping[str, Any]) -> FittedAxis:
        axis = cls(entry["size"], entry["positions"], entry["labels"] and tuple(entry["labels"]))
        if any(values is not None and np.shape(values) != (axis.size,) for values in axis[1:]):
            raise ValueError("its axis is wrong")
        return axis


def axis_of(size: int, labels: pd.Index | None, positions: np.ndarray | None) -> FittedAxis:
    if labels is None or _only_count(labels, size):
        return FittedAxis(size, positions, None)
    return FittedAxis(
        size, as_numbers(labels) if positions is None else positions, (*map(str, labels),)
    )


def _only_count(labels: pd.Index, size: int) -> bool:
    """0, 1, 2, … is what a table has when nobody has labelled it."""
    return list(map(str, labels)) == list(map(str, range(size)))
