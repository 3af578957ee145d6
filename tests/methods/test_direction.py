"""Which way the peaks point is taken from a file's words, or else from the shape of its spectra."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import spbc_xp as sx
from spbc_xp._inputs.signal_units import direction_of
from spbc_xp._methods.direction import direction_by_shape
from spbc_xp.io import read
from tests.cli.test_command_line import run  # noqa: F401
from tests.optional import SLOW
from tests.references import assert_close
from tests.shared_data import path

# ruff: noqa: F811
AXIS = np.arange(1000, 1800, 2)
BAND = -40 * np.exp(-(((AXIS - 1400) / 20) ** 2))
LIGHT = 95 - AXIS / 200 + BAND


def write(name, values, heading="signal", title=""):
    table = pd.DataFrame({"nm": AXIS, heading: values})
    with open(name, "w") as file:
        file.write(f"{title}\n" * bool(title) + table.to_csv(index=False))


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        ({"heading": "Transmittance"}, "the file says transmittance"),
        ({"heading": "%T"}, "the file says transmittance (%)"),
        ({"heading": "Reflectance (%)"}, "the file says reflectance (%)"),
        ({"title": "Y units: Transmittance"}, "the file says transmittance"),
        ({}, "their shape shows"),
    ],
)
def test_a_band_of_minus_40_comes_out_so(run, words, reason):
    write("t.csv", LIGHT, **words)
    said = run("correct t.csv -o out.csv")
    assert f"pointing down, as {reason}" in said
    assert "warning" not in said
    assert_close(read("out.csv").values[0], BAND, 0.5)
    assert "pointing" not in run("correct t.csv --peaks up -o out.csv")
    assert_close(read("out.csv").values[0], sx.auto(LIGHT).corrected, 1e-7)
    assert "pointing" not in run("correct t.csv --method eilers -o out.csv")


@pytest.mark.parametrize(
    "words",
    [
        {"heading": "Absorbance"},
        {"heading": "log(1/Reflectance)"},
        {"title": "Measured by attenuated total reflectance"},
        {"title": "Accessory: diffuse reflectance"},
        {},
    ],
)
def test_the_name_of_a_technique_flips_no_absorbance(run, words):
    write("a.csv", -np.log10(LIGHT / 100), **words)
    assert "pointing up" in run("correct a.csv -o out.csv")


def test_python_and_streaming_follow_the_unit(run):
    write("t.csv", LIGHT, "Transmittance")
    array = xr.DataArray(LIGHT[None], dims=("row", "nm"), attrs={"units": "%T"})
    zarr.create_array("in.zarr", data=LIGHT[None], attributes={"units": "transmittance"})
    run("correct in.zarr --method asls -o out.zarr")
    for corrected in (
        read("out.zarr").values,
        *(module.asls(x).corrected for module in (sx, sx.dask) for x in (read("t.csv"), array)),
        sx.sklearn.AsLS().fit(read("t.csv")).transform(LIGHT[None]),
    ):
        assert_close(corrected[0], sx.asls(LIGHT, peaks="down").corrected, 1e-9)
    assert_close(sx.asls(read("t.csv"), peaks="up").corrected[0], sx.asls(LIGHT).corrected, 1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_the_shape_tells_bands_from_spikes_steps_and_noise(seed):
    rng, shape = (
        np.random.default_rng(seed),
        ("waves", "polynomial", "exponential", "hump")[seed % 4],
    )
    x = sx.datasets.simulate(1 + seed, 400, shape=shape, seed=seed).spectra
    assert direction_by_shape(x, AXIS) == "up"
    assert direction_by_shape(100 * 10 ** (-x / 3), AXIS) == "down"
    noise, places = rng.normal(size=x.shape), np.arange(400)
    for flaw in (0, places == 100, places < 12, places > rng.integers(20, 380)):
        assert direction_by_shape(noise - 50 * flaw, AXIS) != "down"


@SLOW
def test_no_shared_file_flips_wrongly():
    down = {"ethanol_compressed.jdx", "polyethylene.spa"}
    folders = [path(name) for name in (".", "exports", "fields", "vendor")]
    others = {"README.md", "expected.json", "cookie.rda", "bands_and_backgrounds.npz"}
    files = [
        f for folder in folders for f in folder.iterdir() if f.is_file() and f.name not in others
    ]
    assert len(files) > 25
    for file in files:
        spectra = read(file)
        assert (direction_of(spectra._unit) == "down") == (file.name in down), file.name
        by_shape = direction_by_shape(spectra.values, spectra.axis)
        assert (by_shape == "down") == (file.name in down), file.name


def test_reflectance_is_told_from_absorbance_also_in_the_near_infrared(run, cookie):
    np.save("r.npy", 10**-cookie.X)
    assert "pointing down" in run("correct r.npy -o out.npy")


def test_files_in_different_units_make_no_batch(run):
    write("percent.csv", LIGHT, "%T")
    write("bare.csv", LIGHT, "Transmittance")
    write("fraction.csv", LIGHT / 100, "Transmittance")
    write("absorbance.csv", -np.log10(LIGHT / 100), "Absorbance")
    assert "pointing down" in run("correct percent.csv bare.csv -o out.csv")
    for other in ("fraction.csv", "absorbance.csv"):
        assert "different units" in run(f"correct bare.csv {other} -o out.csv", fails=True)
