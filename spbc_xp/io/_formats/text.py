"""Delimited text."""

from __future__ import annotations

import numpy as np

from .._choice import ReadOptions
from .._source import Source
from .._spectra import Spectra
from .._tables.encoding import is_text
from .._tables.extract import spectra_in
from .._tables.grid import TextGrid
from .._tables.sections import from_sections


def recognises(source: Source) -> bool:
    return is_text(source.head)


def read(source: Source, options: ReadOptions) -> Spectra:
    """As one table, unless that fails or gives an axis that turns back, as sections do."""
    grid = TextGrid(source.mapped(), options)
    try:
        spectra = spectra_in(grid, options)
    except ValueError:
        if options.layout in (None, "columns") and (sections := from_sections(grid, options)):
            return sections
        raise
    steps = np.diff(spectra.axis)
    turns_back = spectra._axis_name is not None and (steps > 0).any() and (steps < 0).any()
    return (turns_back and from_sections(grid, options)) or spectra
