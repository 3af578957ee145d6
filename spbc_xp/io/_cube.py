"""Spectra in an array that has been looked at, but perhaps not loaded."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ._geometry import Geometry
from ._packing import packing_of, values_of
from ._source import check_fits
from ._spectra import Spectra, assemble


@dataclass(frozen=True, eq=False)
class Cube:
    kind: str
    array: Any  # NumPy's, Zarr's or the like
    channel_axis: int
    axis: np.ndarray | None
    geometry: Geometry
    store: Path | None = None  # if it lies in a Zarr store
    name: str | None = None  # within its group
    channel_dim: str = "axis"
    units: dict[str, str] = field(default_factory=dict)
    wording: str = ""
    remarks: str = ""
    #: Arrays or lists with a value for each spectrum.
    columns: list[tuple[str, Any]] = field(default_factory=list)

    @property
    def channels(self) -> int:
        return int(self.array.shape[self.channel_axis])

    @property
    def positions(self) -> np.ndarray:
        return np.arange(self.channels, dtype=float) if self.axis is None else self.axis

    @property
    def how(self) -> str:
        shape = f"shape {self.array.shape}, channels on axis {self.channel_axis}"
        return f"{self.kind}, {shape}{self.remarks}"

    def rows(self, picks: np.ndarray) -> np.ndarray:
        """Some spectra, by their places in the flattened map."""
        shape = self.geometry.shape
        where = [i[:, None] for i in np.unravel_index(picks, shape)] if shape else []
        where.insert(self.channel_axis, np.arange(self.channels)[None, :])
        stored = getattr(self.array, "vindex", self.array)[tuple(where)]
        return packing_of(self.array).unpacked(stored)

    def loaded(self) -> Spectra:
        check_fits(16 * math.prod(self.array.shape))
        values = values_of(self.array)
        dtype = np.float32 if values.dtype == np.float32 else float
        values = np.array(np.moveaxis(values, self.channel_axis, -1), dtype, order="C")
        return assemble(
            values.reshape(-1, self.channels),
            self.axis,
            self._cells(),
            self.how,
            units=self.units,
            _geometry=None if self.geometry.stays_flat else self.geometry,
            _channel_dim=self.channel_dim,
            _wording=self.wording,
        )

    def some(self, picks: np.ndarray) -> Spectra:
        """`rows`, with what the file says of them all."""
        return assemble(
            self.rows(picks), self.axis, [], "", units=self.units, _wording=self.wording
        )

    def columns_alone(self) -> Spectra:
        return assemble(np.empty((self.geometry.count, 0)), None, self._cells(), "")

    def _cells(self) -> list[tuple[str, list[str]]]:
        def cells(column: Any) -> list[str]:
            values = column if isinstance(column, list) else values_of(column).ravel().tolist()
            return [value.decode() if isinstance(value, bytes) else str(value) for value in values]

        return [(name, cells(column)) for name, column in self.columns]
