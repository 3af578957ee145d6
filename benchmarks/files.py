"""Reading and writing a clean CSV file of 100 MB."""

from __future__ import annotations

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import spbc_xp as sx

from .harness import agree, heading, raced, ratio, standard_batch, timed


def run() -> None:
    X, water = standard_batch(16_000)
    axis, ids = np.arange(1100, 2500, 2), [f"s{i}" for i in range(len(X))]
    rows = pd.DataFrame(X, columns=axis).assign(water=water).set_axis(pd.Index(ids, name="id"))
    columns = pd.DataFrame(X.T, pd.Index(axis, name="nm"), ids)
    long = columns.iloc[:, :7000].T.rename_axis("id").stack().rename("absorbance")
    heading("Reading and writing clean CSV: all cores on both sides")
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "spectra.csv"
        for layout, table in (("rows", rows), ("columns", columns), ("long form", long)):
            table.round(6).to_csv(file)
            jobs = partial(sx.io.read, file), partial(pd.read_csv, file)
            (ours, spectra), (theirs, _) = raced(*jobs)
            agree(spectra.values, X[: len(spectra.values)].round(6), 1e-15)
            label = f"`io.read` / `pandas.read_csv`, {file.stat().st_size / 1e6:.0f} MB in {layout}"
            ratio(label, ours, theirs, most=2 if table is long else 1.5)
            if table is not long:
                writing(spectra, layout, Path(folder))


def writing(spectra: sx.io.Spectra, layout: str, folder: Path) -> None:
    """Corrected values have all their digits."""
    values = sx.asls(spectra.values).corrected
    table = pd.DataFrame(values if layout == "rows" else values.T)
    ours, _ = timed(partial(sx.io.write, spectra, folder / "ours.csv", values))
    theirs, _ = timed(partial(table.to_csv, folder / "theirs.csv"), least_runs=1)
    agree(sx.io.read(folder / "ours.csv").values, values, 0)
    ratio(
        f"`DataFrame.to_csv` / `io.write`, those spectra corrected, in {layout}",
        theirs,
        ours,
        least=4,
    )
