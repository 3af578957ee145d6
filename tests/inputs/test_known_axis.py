"""An axis that comes with the spectra is followed without being asked for."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import spbc_xp as sx
from spbc_xp._inputs.known_axis import axis_in, followed, gaps_in
from spbc_xp.io import read
from tests.cli.test_command_line import run  # noqa: F401
from tests.optional import FRAMEWORK, torch
from tests.references import assert_close, peaks, uneven

# ruff: noqa: F811
AXES = {
    "two steps": np.r_[400:800:2, 800 + 2.9 * np.arange(200)],
    "gap": np.r_[400:800:2, 1400:1800:2],
}
X, A = peaks(12, 40)
AXIS = np.round(uneven(40), 3)
TABLE = pd.DataFrame(X, [f"S{i}" for i in range(12)], AXIS)


def band_on_a_slope(axis):
    band = 100 * np.exp(-(((axis - 780) / 4) ** 2))
    return band, np.array([band + 5 * axis, band + 3000 - 2 * axis])


@pytest.mark.parametrize("name", AXES)
@pytest.mark.parametrize("step", [1, -1])
def test_a_peak_of_100_is_found_from_every_kind_of_input(run, name, step):
    axis = AXES[name][::step]
    band, x = band_on_a_slope(axis)
    table, array = pd.DataFrame(x, columns=axis), xr.DataArray(x, {"shift": axis}, ("row", "shift"))
    table.to_csv("axis.csv", index=False)
    array.to_dataset(name="counts").to_zarr("axis.zarr", consolidated=False)
    run("correct axis.csv --p 1e-3 -o out.csv")
    run("correct axis.zarr --p 1e-3 -o out.zarr")
    spelt = [table.rename(columns=form.format) for form in ("{}", "X{}", "{} cm-1")]
    found = [
        *(read(file).values for file in ("out.csv", "out.zarr")),
        *(sx.asls(given, p=1e-3).corrected for given in (table, *spelt, array, read("axis.csv"))),
        *(sx.dask.asls(given, p=1e-3).corrected for given in (array.chunk(), read("axis.csv"))),
        *(sx.sklearn.AsLS(p=1e-3).fit(given).transform(x) for given in (table, read("axis.csv"))),
    ]
    for corrected in found:
        assert_close(corrected, [band] * 2, 0.5)
    run("correct axis.csv --p 1e-3 --spacing index -o out.csv")
    by_index = sx.asls(table, p=1e-3, positions=np.arange(400)).corrected
    assert_close(read("out.csv").values, by_index, 1e-9)
    assert np.abs(by_index - band).max() > 10


@pytest.mark.parametrize("method", ["snip", "mor"])
def test_no_window_reaches_across_a_gap(run, method):
    axis, key = AXES["gap"], "max_half_window" if method == "snip" else "half_window"
    table = pd.DataFrame(x := band_on_a_slope(axis)[1], columns=axis)
    expected = getattr(sx, method)(x, breaks=[200], **{key: 8}).corrected
    table.to_csv("axis.csv", index=False)
    run(f"correct axis.csv --method {method} --{key.replace('_', '-')} 8 -o out.csv")
    assert_close(read("out.csv").values, expected, 1e-9)
    for module in (sx, sx.dask):
        assert_close(getattr(module, method)(table, **{key: 8}).corrected, expected, 1e-9)
    mixed = np.random.default_rng(0).permutation(400)
    found = getattr(sx, method)(table.iloc[:, mixed], **{key: 8}).corrected
    assert_close(found, expected[:, mixed], 1e-9)
    slopes = sx.preprocess.savgol(table.iloc[:, mixed], deriv=1)
    assert_close(slopes, sx.preprocess.savgol(x, deriv=1, breaks=[200])[:, mixed], 1e-9)


@pytest.mark.parametrize("seed", range(30))
def test_an_axis_that_is_even_but_for_rounding_counts_as_even(seed):
    rng = np.random.default_rng(seed)
    step = rng.uniform(1.1, 9) * rng.choice([-1, 1])
    axis = rng.uniform(3000, 12000) + step * np.arange(rng.integers(20, 300))
    written = [axis.astype("f4"), *(axis.round(k) for k in range(4)), [f"{v:g}" for v in axis]]
    for labels in (*written, axis.round(1).astype("f4")):
        assert followed(axis_in(pd.Index(labels))) is None
    for other in (np.delete(axis, 7), axis + np.abs(axis - axis[9]) / 2):
        assert followed(other.round(1)) is not None


def test_what_is_no_axis_and_what_is_no_gap():
    for labels in (range(9), list("abc"), ["fat", "1100", "1102"], ["A1", "A2", "B1"], [1, np.nan]):
        assert axis_in(pd.Index(labels)) is None
    assert followed(np.delete(np.arange(100.0), 50)) is not None
    assert gaps_in(AXES["two steps"], (5,)) == (5,)
    assert gaps_in(np.r_[0:50, 90:93], ()) == ()
    rounded = pd.DataFrame(X, columns=np.linspace(900, 1000, 40).round(1))
    np.testing.assert_array_equal(sx.asls(rounded).baseline, sx.asls(X).baseline)


def test_whatever_takes_spectra_follows_their_axis(run):
    TABLE.assign(water=A.ravel(), fat=X[:, 9]).to_csv("axis.csv", index_label="id")
    spectra, given = read("axis.csv"), {"positions": AXIS}
    water, fat = spectra.metadata.water, spectra.metadata.fat
    study = {"methods": ["emsc"], "n_splits": 2}
    calls = {
        "poly": lambda x, **axis: sx.poly(x, **axis).baseline,
        "emsc": lambda x, **axis: sx.preprocess.emsc(x, X[0], **axis),
        "model": lambda x, **axis: sx.spbcn(x, water, **axis).model.apply(X, water).baseline,
        "lazy": lambda x, **axis: (
            sx.dask.spbcn(x, water, **axis).model.compute().apply(X, A).baseline
        ),
        "lam": lambda x, **axis: sx.select_lam(x, "asls", lam=[1e-9, 1e2, 1e9], **axis).scores,
        "study": lambda x, **axis: sx.evaluate(x, fat, **study, **axis).scores.rmse,
        "calibration": lambda x, **axis: [sx.calibrate(x, fat, treatment="eilers", **axis).rmse],
        "transformer": lambda x, **axis: sx.sklearn.EMSC(**axis).fit_transform(x),
    }
    for name, call in calls.items():
        expected = call(X, **given)
        assert_close(call(spectra), expected, 1e-7)
        assert np.abs(np.subtract(call(X), expected)).max() > 1e-6, name
    found = sx.sklearn.SPBCN("water").fit_transform(spectra)
    assert_close(found, sx.spbcn(X, A, **given).corrected, 1e-9)


@FRAMEWORK
def test_a_layer_keeps_the_axis_that_it_was_fitted_on():
    layer = sx.nn.SupervisedCorrection().fit(TABLE, A).eval()
    found = layer(torch.tensor(X), torch.tensor(A))
    assert_close(found, sx.spbcn(X, A, positions=AXIS).corrected, 1e-5)


@pytest.mark.parametrize("name", ["AsLS", "SNIP", "EMSC", "SavGol"])
def test_a_transformer_that_was_fitted_by_index_goes_on_so(name):
    """So were all of the earlier releases, which had neither of these attributes."""
    table = pd.DataFrame(X, columns=np.r_[0:20, 60:80] + 500.0)
    fitted, by_index = (getattr(sx.sklearn, name)().fit(x) for x in (table, X))
    assert np.abs(fitted.transform(table) - by_index.transform(X)).max() > 1e-4
    del fitted._axis, fitted._unit
    for transformer in (pickle.loads(pickle.dumps(fitted)), by_index):
        assert_close(transformer.transform(table), by_index.transform(X), 1e-10)


@pytest.mark.filterwarnings("ignore:.*reordered to match")
def test_write_follows_labels(run):
    TABLE.to_csv("axis.csv", index_label="id")
    spectra = read("axis.csv")
    mixed = TABLE.sample(frac=1, random_state=0).iloc[:, ::-1]
    numbered = TABLE.reset_index(drop=True).iloc[::-1, ::-1].rename(columns="{} nm".format)
    for values in (mixed, numbered, xr.DataArray(mixed)):
        sx.io.write(spectra, "out.csv", values)
        assert_close(read("out.csv").values, X, 1e-15)
    sx.io.write(spectra, "out.csv", sx.asls(mixed))
    assert_close(read("out.csv").values, sx.asls(spectra).corrected, 1e-9)
    for values in (TABLE.set_axis(AXIS + 50, axis=1), TABLE.rename({"S3": "S99"})):
        with pytest.raises(ValueError, match="labels of values and the spectra disagree"):
            sx.io.write(spectra, "out.csv", values)
