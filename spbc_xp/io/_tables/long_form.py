"""Taking the spectra out of a table that has a row for each channel of each."""

from __future__ import annotations

import dataclasses

import numpy as np
import pandas as pd

from .._choice import passed_over
from .._geometry import grid_in
from .._spectra import Spectra, assemble
from .._units import known, position_unit, value_unit
from .axis import is_single_axis
from .columns import from_columns
from .layout import TableLayout


def from_long_form(layout: TableLayout) -> Spectra:
    """Two columns are position and intensity. The keys name the spectrum."""
    position, intensity, unused, keys = layout.long_columns
    if not keys:
        return from_columns(layout)
    numbers, texts = layout.table.parse(keys, layout.notation)
    numeric = sorted([position, intensity, *unused])
    axes, values = (numbers[:, numeric.index(j)] for j in (position, intensity))
    starts = _starts(texts)
    if len({*zip(*(column.codes[starts].tolist() for column in texts), strict=True)}) < starts.size:
        order = _grouping(texts)
        axes, values, texts = axes[order], values[order], [column[order] for column in texts]
        starts = _starts(texts)
    sizes = np.diff(starts, append=values.size)
    names_of = [column[starts].tolist() for column in texts]
    odd = np.flatnonzero(sizes != sizes[0])
    if odd.size == 0:
        axes, values = axes.reshape(sizes.size, -1), values.reshape(sizes.size, -1)
        odd = np.flatnonzero((axes != axes[0]).any(axis=1))
    if odd.size:
        if np.isnan(axes).any():
            layout.table.refuse_spoilt(position)
        key, first = (", ".join(cells[i] for cells in names_of) for i in (odd[0], 0))
        raise ValueError(f"spectrum {key!r} is not on the axis of {first!r}: give them one axis")
    if not is_single_axis(axes[0], layout.names_wavelengths):
        raise ValueError("its spectra share a key, or are unordered: give each its own ID")
    names = [name or f"key {j + 1}" for j, name in enumerate(layout.names(keys))]
    spectra = assemble(
        np.require(values, requirements=["C", "W"]),
        axes[0].copy(),
        list(zip(names, names_of, strict=True)),
        layout.describe("in long form") + passed_over(layout.column_names(unused)),
        layout.notation,
        units=known(
            axis=position_unit(layout.heading(position)),
            values=value_unit(layout.heading(intensity)),
        ),
    )
    return dataclasses.replace(spectra, _geometry=grid_in(spectra.metadata))


def _starts(keys: list[pd.Categorical]) -> np.ndarray:
    """The rows at which a key changes."""
    changes = np.logical_or.reduce([key.codes[1:] != key.codes[:-1] for key in keys])
    return np.concatenate([[0], np.flatnonzero(changes) + 1])


def _grouping(keys: list[pd.Categorical]) -> np.ndarray:
    """The order that brings each spectrum's rows together, where it first appears."""
    codes = pd.factorize(keys[0].codes)[0]
    for key in keys[1:]:
        codes = pd.factorize(codes * len(key.categories) + key.codes)[0]
    return np.argsort(codes, kind="stable")
