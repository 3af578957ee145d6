"""From a grid to its spectra."""

from __future__ import annotations

import dataclasses

from ..._inputs.numerals import is_text
from .._choice import ReadOptions
from .._spectra import Spectra
from .columns import from_columns
from .detection import detect
from .grid import SheetGrid, TextGrid
from .layout import TableLayout
from .long_form import from_long_form
from .rows import from_rows
from .table import Table

LAYOUTS = {"rows": from_rows, "columns": from_columns, "long": from_long_form}


def spectra_in(grid: TextGrid | SheetGrid, options: ReadOptions) -> Spectra:
    layout = TableLayout(Table(grid), options)
    if not layout.table.sample:
        raise ValueError("it has a header but no spectra")
    spectra = LAYOUTS[options.layout or detect(layout)](layout)
    cells = (cell for row in layout.table.above for cell in row.cells if is_text(cell))
    # The name of an analyte says nothing of the spectra.
    others = set(spectra.metadata.columns)
    if spectra._axis_name is not None:  # nor does that of a column that was passed over
        taken = {spectra._axis_name, *spectra._cells.to_numpy().ravel()}
        others |= {cell for header in layout.headers for cell in header} - taken
    titles = dict.fromkeys(cell for cell in cells if cell not in others)
    return dataclasses.replace(spectra, _wording="\n".join(titles))
