"""Real spectra from ../shared/data, which is not part of the repository."""

import functools
import os
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "data"
#: What users have saved with a release. Never write these files again.
STORED = Path(__file__).parent / "stored"


def path(name):
    if not (FOLDER / name).exists():
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"needs {FOLDER / name}")
    return FOLDER / name


@functools.cache
def load(name):
    """`X`, and each named column as an attribute. Read without the reader under test."""
    table = pd.read_csv(path(name))
    named = [column for column in table if column[0].isalpha()]
    X = table.drop(columns=named).to_numpy(float).copy(order="C")
    X.flags.writeable = False
    return SimpleNamespace(X=X, **{column: table[column].to_numpy() for column in named})
