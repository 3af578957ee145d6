"""Where the spectra of a map lie, and finding that from columns of stage positions."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ._units import known, position_unit

_COORDINATE = re.compile(
    r"[#\s]*(?:(?:map|stage|pos|position|coord)[\W_]*)?([xyz])"
    r"(?:[\W_]*(?:pos|position|coord|coordinate))?(?:[\W_]+(\S.*))?",
    re.IGNORECASE,
)


class SweptValues(NamedTuple):
    """The setting that tells several results for one spectrum apart, such as lam."""

    name: str
    values: list[float]


@dataclass(frozen=True, eq=False)
class Geometry:
    shape: tuple[int, ...]
    names: tuple[str, ...] | None = None
    coords: dict[str, np.ndarray] = field(default_factory=dict)  # of the dimensions that have any
    #: Each spectrum's place in the flattened map, unless they fill it in that order.
    places: np.ndarray | None = None
    #: The columns of the metadata from which it was found.
    columns: tuple[str, ...] = ()
    #: A table with a row for each spectrum is written as an array with a row for each.
    stays_flat: bool = False

    @property
    def dims(self) -> tuple[str, ...]:
        return self.names or tuple(f"sample_{i}" for i in range(len(self.shape)))

    @property
    def count(self) -> int:
        return math.prod(self.shape) if self.places is None else self.places.size

    @property
    def has_holes(self) -> bool:
        return self.count < math.prod(self.shape)

    @property
    def text(self) -> str:
        """For the description, if it is a map with names."""
        if self.names is None or len(self.shape) < 2:
            return ""
        order = " with gaps" if self.has_holes else " out of order" * (self.places is not None)
        return f", a map of {' x '.join(map(str, self.shape))} ({', '.join(self.names)}){order}"

    def along_each(self) -> dict[str, np.ndarray]:
        sizes = zip(self.dims, self.shape, strict=True)
        return {dim: self.coords.get(dim, np.arange(size)) for dim, size in sizes}

    def of_spectra(self) -> dict[str, np.ndarray]:
        """The coordinates with a value for each spectrum."""
        places = np.arange(self.count) if self.places is None else self.places
        pairs = zip(self.along_each().items(), np.unravel_index(places, self.shape), strict=True)
        return {dim: along[index] for (dim, along), index in pairs}

    def laid_out(self, values: np.ndarray) -> np.ndarray:
        """From a row for each spectrum to the map's shape, with NaN in its holes."""
        if self.places is not None:
            rows = values
            size = math.prod(self.shape), *rows.shape[1:]
            values = np.full(size, np.nan, rows.dtype if rows.dtype.kind in "fO" else object)
            values[self.places] = rows
        return values.reshape(self.shape + values.shape[1:])

    def swept(self, sweep: SweptValues) -> Geometry:
        """With the sweep as its first dimension."""
        count, size, places = len(sweep.values), math.prod(self.shape), self.places
        name = sweep.name + "_" * (sweep.name in self.dims)
        return replace(
            self,
            shape=(count, *self.shape),
            names=self.names and (name, *self.names),
            coords=self.coords | ({name: np.array(sweep.values)} if self.names else {}),
            places=None if places is None else (size * np.arange(count)[:, None] + places).ravel(),
        )


def coordinate_columns(metadata: pd.DataFrame) -> dict[str, str]:
    """Those of x, y and perhaps z. Only a name counts: two keys may be a time and a dose."""
    found = [
        (match[1].lower(), name)
        for name, kind in metadata.dtypes.items()
        if (match := _COORDINATE.fullmatch(str(name))) and kind.kind in "fiu"
        if not match[2] or position_unit(match[2])
    ]
    columns = dict(found)
    return columns if len(columns) == len(found) and {"x", "y"} <= columns.keys() else {}


def coordinate_units(metadata: pd.DataFrame) -> dict[str, str]:
    return known(**{dim: position_unit(c) for dim, c in coordinate_columns(metadata).items()})


def grid_in(metadata: pd.DataFrame) -> Geometry | None:
    """A grid of which more than half is filled, with no point twice. Less is a line or a cloud."""
    columns = coordinate_columns(metadata)
    positions = {dim: metadata[columns[dim]].to_numpy(float) for dim in "zyx" if dim in columns}
    if not positions or not all(np.isfinite(along).all() for along in positions.values()):
        return None
    # A stage may report where it stopped, which is a little off its lines. z may follow a surface.
    for dims in dict.fromkeys([tuple(positions), ("y", "x")]):
        for slack in (0, 0.25):
            lines = {dim: _lines(positions[dim], slack) for dim in dims}
            if geometry := _grid({dim: of for dim, of in lines.items() if of.coords.size > 1}):
                return replace(geometry, columns=tuple(columns[dim] for dim in geometry.dims))
    return None


class _Lines(NamedTuple):
    coords: np.ndarray  # in the direction of the scan
    line: np.ndarray  # of each spectrum


def _lines(positions: np.ndarray, slack: float) -> _Lines:
    """Positions share a line if they are no further apart than `slack` of the widest gap."""
    coords, index = np.unique(positions, return_inverse=True)
    if slack and coords.size > 1:
        gaps = np.diff(coords)
        index = np.r_[0, np.cumsum(gaps > slack * gaps.max())][index]
        coords = np.bincount(index, positions) / np.bincount(index)
    if index[0] > (coords.size - 1) / 2:
        return _Lines(coords[::-1], coords.size - 1 - index)
    return _Lines(coords, index)


def _grid(lines: dict[str, _Lines]) -> Geometry | None:
    if len(lines) < 2:
        return None
    dims = sorted(lines, key=lambda dim: np.count_nonzero(np.diff(lines[dim].line)))
    shape, count = tuple(lines[dim].coords.size for dim in dims), lines[dims[0]].line.size
    if not count <= math.prod(shape) < 2 * count:
        return None
    places = np.ravel_multi_index([lines[dim].line for dim in dims], shape)
    if np.unique(places).size < count:
        return None
    is_raster = np.array_equal(places, np.arange(math.prod(shape)))
    coords = {dim: lines[dim].coords for dim in dims}
    return Geometry(shape, tuple(dims), coords, None if is_raster else places)
