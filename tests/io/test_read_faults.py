"""Damage and fill values are reported, or read as missing, and never read as something else."""

import gzip

import numpy as np
import pytest
import xarray as xr
import zarr

import spbc_xp as sx
from spbc_xp._cli.main import main
from spbc_xp.io import _source, read
from tests.references import assert_close, peaks
from tests.shared_data import path

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated")
X = np.round(1500 + 100 * peaks(6, 30)[0], 1)
AXIS = 1100 + 2 * np.arange(30)
TABLES = {
    "one": [["shift", "intensity"], *zip(AXIS, X[0], strict=True)],
    "two": [["shift", "a", "b"], *zip(AXIS, *X[:2], strict=True)],
    "six": [["shift", *"abcdef"], *zip(AXIS, *X, strict=True)],
    "rows": [["id", *AXIS], *([f"S{i}", *x] for i, x in enumerate(X))],
}


def written(rows, folder, delimiter="\t"):
    (folder / "in.txt").write_text("".join(delimiter.join(map(str, row)) + "\n" for row in rows))
    return folder / "in.txt"


@pytest.mark.parametrize("name", ["first_axis_empty.txt", "first_value_error.txt"])
def test_the_shared_files_with_a_damaged_first_row(name):
    with pytest.raises(ValueError, match="line 2"):
        read(path(f"awkward/{name}"))


@pytest.mark.parametrize("has_header", [True, False])
@pytest.mark.parametrize("row", [1, 4, -1])
@pytest.mark.parametrize("damage", ["", "#DIV/0!", "#N/A", "NaN", "11O2"])
@pytest.mark.parametrize("name", TABLES)
def test_a_damaged_row_is_never_dropped(name, damage, row, has_header, tmp_path):
    whole = read(written(TABLES[name], tmp_path)).values.shape
    for cells in [slice(1, None), slice(-1, None), slice(1)][: 2 + (name != "rows")]:
        rows = [list(cells) for cells in TABLES[name]]
        rows[row][cells] = [damage] * len(rows[row][cells])
        file, line = written(rows[not has_header :], tmp_path), row % len(rows) + has_header
        options = {"layout": "rows" if name == "rows" else "columns"}
        if damage in ("#DIV/0!", "11O2") or cells.start is None:
            with pytest.raises(ValueError, match=rf"line {line}\b"):
                read(file, **options)
        else:
            values = read(file, **options).values
            assert values.shape == whole
            assert np.isnan(values).sum() == len(rows[row][cells])


@pytest.mark.parametrize(
    "extra", [["Points", 1520], ["Integration time:", 1500], ["", "counts"], ["End"], [30]]
)
def test_titles_and_footers_are_still_passed_over(extra, tmp_path):
    header, *body = TABLES["one"]
    for rows in ([extra, header, *body], [extra, *body], [header, *body, ["End of data"]]):
        assert_close(read(written(rows, tmp_path)).values, X[:1], 0)


def test_the_header_of_an_unnamed_series_is_no_damage(tmp_path):
    rows = [["", 0], *zip(AXIS, X[0] - X[0, 0], strict=True)]
    assert read(written(rows, tmp_path, ",")).axis.tolist() == AXIS.tolist()


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {"_FillValue": -9999.0},
        {"_FillValue": -999.9, "dtype": "f4"},
        {"missing_value": -1.0, "_FillValue": None},
        {"_FillValue": -9999, "dtype": "i2", "scale_factor": 0.1, "add_offset": 1500},
        {"_FillValue": 0, "dtype": "u2", "scale_factor": 0.1},
    ],
)
def test_fill_values_are_missing_and_packing_is_undone(version, encoding, tmp_path):
    x, water = X.copy(), np.r_[np.nan, 1:6]
    x[2, 7] = np.nan
    coords = {"shift": AXIS.astype(float), "water": ("sample", water)}
    axis = {"dtype": "i2", "scale_factor": 2.0, "add_offset": 1000.0, "_FillValue": -1}
    source, out = tmp_path / "in.zarr", tmp_path / "out.zarr"
    xr.Dataset({"counts": (("sample", "shift"), x)}, coords).to_zarr(
        source,
        zarr_format=version,
        encoding={"counts": encoding, "shift": axis, "water": {"_FillValue": -9999.0}},
    )
    assert main(f"correct {source} --method eilers --omit-missing -o {out}".split()) == 0
    for store, expected in ((source, x), (out, sx.eilers(x, nan_policy="omit").corrected)):
        spectra = read(store)
        np.testing.assert_allclose(spectra.values, expected, atol=2e-3, rtol=0)
        np.testing.assert_array_equal(spectra.metadata.water, water)
        assert spectra.axis.tolist() == AXIS.tolist()


def test_the_fill_of_a_format_3_array_is_data_as_in_xarray(tmp_path):
    x = np.minimum(X / 6, 255).astype("u1")
    group = zarr.create_group(tmp_path / "in.zarr")
    group.create_array("counts", data=x, fill_value=255, dimension_names=["sample", "shift"])
    assert (x == 255).any()
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "in.zarr", consolidated=False).counts, x)
    np.testing.assert_array_equal(read(tmp_path / "in.zarr").values, x)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("chunk", [0, 1, 2])
def test_a_missing_chunk_of_the_axis_is_an_error(version, chunk, tmp_path):
    group = zarr.create_group(tmp_path / "in.zarr", zarr_format=version)
    group.create_array("spectra", data=X * (AXIS > 1100))
    group.create_array("wavelength", data=AXIS, chunks=(10,))
    assert (read(tmp_path / "in.zarr").values[:, 0] == 0).all()  # Zarr's own fill of 0 is data
    next(f for f in (tmp_path / "in.zarr/wavelength").rglob(str(chunk)) if f.is_file()).unlink()
    with pytest.raises(ValueError, match="chunk of its axis 'wavelength' is missing"):
        read(tmp_path / "in.zarr")


def test_a_large_gzip_file_is_read_whole_up_to_its_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(_source, "_UNMEASURED_BYTES", 100)
    data, file = b"##TITLE=a\n" + b"1 2\n" * 1000, tmp_path / "in.gz"
    file.write_bytes(gzip.compress(data))
    assert _source.Source(file).contents(len(data)) == data
    monkeypatch.setattr("spbc_xp.io._formats.jcamp.MAX_BYTES", len(data) - 1)
    with pytest.raises(ValueError, match="more than the limit"):
        read(file)
