"""The columns of reference values, and the rows that --drop leaves out."""

from __future__ import annotations

import dataclasses
from argparse import Namespace
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._base.messages import listing
from .._inputs.classes import among
from .._inputs.labels import places_of
from .._study.calibration.state import CalibrationState
from .._study.row_names import PLACES, id_columns, row_names
from ..io._geometry import coordinate_columns
from ..io._spectra import Spectra, find_column
from . import inputs


def numbered(spectra: Spectra) -> Spectra:
    """So that a summary counts the spectra as the command's other messages do."""
    places = [f"spectrum {row + 1}" for row in range(len(spectra.values))]
    return dataclasses.replace(spectra, metadata=spectra.metadata.assign(**{PLACES: places}))


def dropped(args: Namespace, spectra: Spectra) -> np.ndarray:
    """Flags. An ID stands for all its scans, and a name from the summary for one."""
    columns, count = spectra._table, len(spectra.values)
    ids, names, _ = row_names(columns, count)
    choices = [ids, names, columns[PLACES].tolist(), *id_columns(columns).values()]
    if not any(ids):
        choices.append([str(row + 1) for row in range(count)])
    flags = np.zeros(count, bool)
    for given in args.drop:
        is_whole = any(places_of(given, choice) for choice in choices)
        for key in [given] if is_whole else [part.strip() for part in given.split(",")]:
            rows = next(filter(None, (places_of(key, choice) for choice in choices)), None)
            if not key or rows is None:
                raise ValueError(
                    f"--drop: no spectrum is called {key!r}. Name it as the summary does, such as "
                    f"{listing(names, 3)}"
                )
            flags[rows] = True
    return flags


def targets(spectra: Spectra, names: Sequence[str], is_dropped: np.ndarray) -> pd.DataFrame:
    """A dropped row is empty, whatever was typed there."""
    table = spectra.metadata.copy()
    for name in names:
        own = inputs.column_name(table, name, "--target")
        is_blank = [label is None for label in among((), table[own].to_numpy(object))]
        table[own] = table[own].mask(is_dropped | is_blank)
    blanked = dataclasses.replace(spectra, metadata=table)
    columns = (inputs.column(blanked, name, "--target") for name in names)
    return pd.DataFrame({column.name: column for column in columns})


def for_model(
    args: Namespace, spectra: Spectra, state: CalibrationState, is_dropped: np.ndarray
) -> pd.DataFrame:
    """Under the names of its targets: the columns that --target names, or else those of them."""
    wanted = state.target_names
    if len(args.target) == len(wanted) and not any(places_of(name, wanted) for name in args.target):
        return targets(spectra, args.target, is_dropped).set_axis(wanted, axis=1)
    # A target that had no name is called y, and so is a position in a map.
    taken = coordinate_columns(spectra.metadata).values()
    found = (name for name in wanted if find_column(spectra.metadata, name) not in (None, *taken))
    return targets(spectra, args.target or list(found), is_dropped)
