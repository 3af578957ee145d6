"""Delimited text, as Python's own reader sees it."""

import csv

import numpy as np
import pytest

import spbc_xp as sx
from spbc_xp.io import _write_tables


def cells(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("at_once", [1, 70, 2**18])
@pytest.mark.parametrize("is_in_columns", [False, True])
def test_every_bit_reads_back(tmp_path, monkeypatch, dtype, at_once, is_in_columns):
    monkeypatch.setattr(_write_tables, "_CELLS_AT_ONCE", at_once)
    table = np.vstack([np.arange(400, 430), np.random.default_rng(0).random((9, 30))])
    np.savetxt(tmp_path / "in.csv", table.T if is_in_columns else table, delimiter=",")
    spectra = sx.io.read(tmp_path / "in.csv")
    values = np.frombuffer(np.random.default_rng(1).bytes(270 * 8), dtype, 270).reshape(9, 30)
    values, limits = np.nan_to_num(values), np.finfo(dtype)
    values[0], values[1, :6] = np.nan, (-0.0, np.inf, 3, limits.max, limits.smallest_subnormal, 0.1)
    sx.io.write(spectra, tmp_path / "out.csv", values)
    written = np.array(cells(tmp_path / "out.csv"))
    written = written[1:, 1:].T if is_in_columns else written[1:]
    found = np.array([[float(cell or "nan") for cell in row] for row in written])
    assert found.tobytes() == values.astype(float).tobytes()


def test_other_columns_keep_their_places_and_their_text(tmp_path):
    notes = ['a, "b"', "two\nlines", "007"]
    rows = [["id", *map(str, range(400, 420)), "fat", "note"]]
    rows += [[f"s{i}", *[f"{i}.5"] * 20, f"1.{i}0", note] for i, note in enumerate(notes)]
    with open(tmp_path / "in.csv", "w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(rows)
    sx.io.write(sx.io.read(tmp_path / "in.csv"), tmp_path / "out.csv")
    assert cells(tmp_path / "out.csv") == rows
