import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import dask
import dask.array as da
import distributed
import numpy as np
import pytest
import xarray as xr
import zarr

import spbc_xp as sx
from spbc_xp import dask as lazy
from spbc_xp._base.arrays import to_numpy
from spbc_xp._cli.main import main
from tests.backends import Backend
from tests.catalogue import METHODS, SUPERVISED, swept
from tests.optional import SLOW, framework
from tests.references import assert_close, peaks, uneven

pytestmark = pytest.mark.filterwarnings("ignore:.*(did not converge|dwarf)", "ignore:Consolidated")
X, A = peaks(60, 40)
CUBE, MAP, EXCLUDE = X.reshape(6, 10, 40), A.reshape(6, 10), np.arange(40) == 11


def labelled():
    coords = {"shift": 500 + 2.0 * np.arange(40), "y": np.arange(6) / 2, "water": (("y", "x"), MAP)}
    return xr.DataArray(
        np.moveaxis(CUBE, -1, 1), coords, ("y", "shift", "x"), "counts", {"unit": "au"}
    )


def refuse(*args, **kwargs):
    raise AssertionError("computed too early")


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("library", ["numpy", framework("cupy")])
def test_lazy_results_equal_those_in_memory(name, library):
    extra = [np.stack([MAP, MAP**2], -1)] * (name in SUPERVISED)
    sweep = {swept(name): [1e2, 1e4] if swept(name) == "lam" else [2, 4]}
    sweep.pop(None, None)
    options, cube = {**sweep, "exclude": EXCLUDE, "axis": 1}, np.moveaxis(CUBE, -1, 1)
    options |= {"max_iter": 3} if name == "aspls" else {}  # whose later passes magnify rounding
    chunked = da.from_array(Backend(library).asarray(cube), (2, 7, 3), asarray=False)
    with dask.config.set(scheduler=refuse):
        fit = getattr(lazy, name)(chunked, *extra, **options)
    expected = METHODS[name](cube, *extra, **options)
    corrected, passes, converged = map(
        to_numpy, dask.compute(fit.corrected, fit.n_iter, fit.converged)
    )
    assert_close(corrected, expected.corrected, 1e-9)
    np.testing.assert_array_equal(passes, expected.n_iter, strict=True)
    np.testing.assert_array_equal(converged, expected.converged, strict=True)


def test_shrink_categories_and_omit_see_all_chunks(tmp_path):
    holed, lots = (
        np.where((np.arange(60)[:, None] == 50) & EXCLUDE, np.nan, X),
        np.repeat(["a", "b"], 30),
    )
    options = {"shrink": 1.0, "ridge": 0.01, "tol": 1e-4}
    expected = sx.spbci(X, lots, exclude=EXCLUDE, **options)
    fit = lazy.spbci(da.from_array(holed, 11).rechunk((7, 9)), lots, nan_policy="omit", **options)
    with pytest.warns(sx.BaselineWarning, match="dropped"):
        baseline, passes, _ = (
            *dask.compute(fit.baseline, fit.n_iter),
            fit.model.save(tmp_path / "m"),
        )
    assert_close(baseline, expected.baseline, 1e-8)
    assert passes == expected.n_iter
    again = lazy.apply(sx.load_model(tmp_path / "m"), da.from_array(X[:9], 4), lots[:9])
    assert_close(again.baseline.compute(), expected.baseline[:9], 1e-8)


def test_weights_for_each_spectrum_and_integer_counts():
    counts, weights = (100 * X).astype("u2"), np.random.default_rng(0).random(X.shape)
    fit = lazy.eilers(da.from_array(counts, (7, 9)), weights=da.from_array(weights, 25))
    assert_close(fit.corrected.compute(), sx.eilers(counts, weights=weights).corrected, 1e-10)


def test_a_blank_spectrum_in_a_chunk_of_its_own_does_not_stop_the_rest():
    fit = lazy.asls(da.from_array(np.vstack([X[:4], X[4] * np.nan]), (2, 40)), nan_policy="omit")
    with pytest.warns(sx.BaselineWarning, match="NaN baseline"):
        assert fit.converged.compute().tolist() == [True] * 4 + [False]


def test_data_arrays_go_by_name_and_keep_their_labels():
    array = labelled().chunk({"shift": 7, "x": 4})
    with dask.config.set(scheduler=refuse):
        fit = lazy.spbcn(array, "water", dim="shift", lam=[1e2, 1e3], exclude=array["shift"] == 522)
    expected = sx.spbcn(CUBE, MAP, lam=[1e2, 1e3], exclude=EXCLUDE).corrected
    assert fit.corrected.dims == ("lam", "y", "shift", "x")
    assert_close(fit.corrected.transpose(..., "shift").to_numpy(), expected, 1e-10)
    xr.testing.assert_identical(
        xr.zeros_like(fit.baseline.sel(lam=1e3, drop=True)), xr.zeros_like(array)
    )
    turned = lazy.spbcn(array, array["water"].T, dim="shift", lam=1e2, exclude=EXCLUDE)
    assert_close(turned.corrected.to_numpy(), fit.corrected[0].to_numpy(), 1e-12)
    assert lazy.asls(array, dim="shift").converged.dims == ("y", "x")


def test_bad_input_fails_early_and_bad_values_when_computed():
    chunked = da.from_array(X * np.where(EXCLUDE, np.nan, 1), 9)
    with pytest.raises(ValueError, match="lam must be"):
        lazy.asls(chunked, lam=-1)
    with pytest.raises(ValueError, match="dim is 'nm'"):
        lazy.asls(labelled(), dim="nm")
    with pytest.raises(TypeError, match=r"spbc_xp\.dask"):
        sx.asls(chunked)
    for fit in (lazy.asls(chunked), lazy.spbci(chunked, A)):
        with pytest.raises(ValueError, match="non-finite"):
            fit.baseline.compute()


@pytest.mark.parametrize("version", [2, 3])
def test_streaming_keeps_the_layout_of_the_store(tmp_path, monkeypatch, version):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("spbc_xp._cli.stream._CHUNK_BYTES", 3000)
    packing = {"counts": {"dtype": "int16", "scale_factor": 1e-3, "_FillValue": -9999}}
    labelled().chunk({"shift": 7}).to_dataset().to_zarr(
        "in.zarr", zarr_format=version, encoding=packing
    )
    source = xr.open_zarr("in.zarr")["counts"].load()
    line = "correct in.zarr --analyte water -o out.zarr"
    line += " --baselines z.zarr --save-model m.npz --plot p.png"
    assert main(line.split()) == 0
    expected = sx.spbcn(source.to_numpy(), MAP, axis=1).corrected
    xr.testing.assert_allclose(
        xr.open_zarr("out.zarr", consolidated=False)["counts"], source.copy(data=expected)
    )
    assert sx.load_model("m.npz")._positions[0] == 500
    for lam in ("auto", "1e2,1e3"):
        assert main(["correct", "in.zarr", "--lam", lam, "-o", "out.zarr"]) == 0
    swept = xr.open_zarr("out.zarr", consolidated=False)["counts"].sel(lam=1e3)
    assert_close(swept.to_numpy(), sx.asls(source.to_numpy(), lam=1e3, axis=1).corrected, 1e-12)


@SLOW
@pytest.mark.parametrize("interruption", [signal.SIGKILL, signal.SIGTERM])
def test_an_interrupted_run_leaves_nothing_that_opens(tmp_path, interruption):
    zarr.create_array(
        tmp_path / "in.zarr",
        data=np.tile(peaks(500, 500)[0].astype("f4"), (40, 1)),
        compressors=None,
    )
    options = [
        "--method",
        "arpls",
        "--tol",
        "0",
        "--max-iter",
        "150",
        "--workers",
        "1",
        "-o",
        "out.zarr",
    ]
    with subprocess.Popen(
        [sys.executable, "-m", "spbc_xp", "correct", "in.zarr", *options], cwd=tmp_path
    ) as process:
        while not list(tmp_path.glob(".out*/out.zarr/c")):
            assert process.poll() is None
            time.sleep(0.005)
        process.send_signal(interruption)
    assert process.returncode != 0
    assert not (tmp_path / "out.zarr").exists()
    assert not list(tmp_path.glob(".out*/**/zarr.json"))
    assert bool(list(tmp_path.glob(".out*"))) == (interruption == signal.SIGKILL)


@pytest.fixture(scope="module")
def cluster():
    options = {"n_workers": 2, "threads_per_worker": 1, "processes": True, "host": "127.0.0.1"}
    with distributed.LocalCluster(dashboard_address=None, **options) as running:
        yield running


@SLOW
def test_the_command_line_runs_on_a_cluster(cluster, tmp_path):
    labelled().to_zarr(tmp_path / "in.zarr")
    options = f"--method spbci --analyte water --scheduler {cluster.scheduler_address}"
    assert main(f"correct {tmp_path}/in.zarr {options} -o {tmp_path}/out.zarr".split()) == 0
    found = zarr.open_array(tmp_path / "out.zarr/counts", mode="r")[...]
    assert_close(found, sx.spbci(labelled().to_numpy(), MAP, axis=1).corrected, 1e-8)


@SLOW
def test_a_worker_killed_midway_does_not_change_the_result(cluster, tmp_path):
    def die_once(block, marker, block_id=None):
        if block_id[0] == 5 and not Path(marker).exists():
            Path(marker).touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    fit = lazy.spbcn(da.from_array(X, (6, 13)), A)
    with distributed.Client(cluster):
        found = fit.corrected.map_blocks(die_once, str(tmp_path / "died"), meta=X[:0]).compute()
    assert (tmp_path / "died").exists()
    assert_close(found, sx.spbcn(X, A).corrected, 1e-10)


@pytest.mark.parametrize("name", ["eilers", "asls", "spbcn", "spbci"])
@pytest.mark.filterwarnings("ignore:lam has no effect")
def test_positions_stiffness_and_breaks(name):
    cube, extra = labelled().assign_coords(shift=uneven(40)), [MAP] * (name in SUPERVISED)
    by_channel = cube["shift"] / 400
    by_spectrum = [] if extra else [cube.water, cube.water * by_channel]
    options = {"lam": [1e1, 1e3], "breaks": [17]} | (
        {"return_weights": True} if name == "asls" else {}
    )
    for stiffness in (2.0, by_channel, *by_spectrum):
        spread = (stiffness * xr.ones_like(by_channel if extra else cube)).transpose(..., "shift")
        spread = spread.transpose("y", "x", "shift") if not extra else spread
        expected = METHODS[name](
            CUBE, *extra, positions=uneven(40), stiffness=spread.data, **options
        )
        chunked = cube.chunk({"y": 4, "x": 9, "shift": 7})
        fit = getattr(lazy, name)(
            chunked, *extra, dim="shift", positions="shift", stiffness=stiffness, **options
        )
        assert_close(fit.baseline.transpose(..., "shift"), expected.baseline, 1e-9)
        if name == "asls":
            assert_close(fit.weights.transpose(..., "shift"), expected.weights, 1e-12)


def test_a_stiffness_for_each_spectrum_of_a_plain_array():
    rows, options = da.from_array(X, (25, 9)), {"positions": da.from_array(uneven(40), 7)}
    expected = sx.asls(X, positions=uneven(40), stiffness=A[:, None]).baseline
    assert_close(lazy.asls(rows, stiffness=A[:, None], **options).baseline, expected, 1e-10)
    assert_close(lazy.asls(rows.T, axis=0, stiffness=A, **options).baseline.T, expected, 1e-10)
    for bad in ({"stiffness": A}, {"positions": "shift"}, {"positions": A}, {"breaks": [1]}):
        with pytest.raises(ValueError, match=next(iter(bad))):
            lazy.asls(rows, **bad)
    with pytest.raises(ValueError, match="stiffness must be one value for each channel"):
        lazy.spbcn(rows, A, stiffness=A[:, None])


def test_streaming_follows_the_axis(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    labelled().assign_coords(shift=uneven(40)).to_dataset().to_zarr("in.zarr")
    line = f"correct in.zarr --spacing axis --break {uneven(40)[17] - 0.1} -o out.zarr"
    for method, extra in ((sx.auto, []), (sx.spbcn, [MAP])):
        assert main((line + " --analyte water" * len(extra)).split()) == 0
        found = xr.open_zarr("out.zarr", consolidated=False)["counts"].transpose(..., "shift")
        assert_close(found, method(CUBE, *extra, positions=uneven(40), breaks=[17]).corrected, 1e-9)


@pytest.mark.parametrize("name", ["arpls", "spbcn"])
def test_errors_give_the_position_in_the_whole_array(name):
    cube = np.moveaxis(CUBE, -1, 1).copy()
    cube[5, 17, 7] = np.nan
    inputs = (da.from_array(cube, (2, 20, 3)), MAP)[: 1 + (name in SUPERVISED)]
    with pytest.raises(ValueError, match=r"in one chunk.*X\[5, 17, 7\] is nan"):
        getattr(lazy, name)(*inputs, axis=1).baseline.compute()


def test_errors_in_lazy_arguments_give_true_positions_too():
    x, weights, a = da.from_array(CUBE, (2, 3, 40)), np.ones_like(CUBE), MAP.copy()
    weights[4, 8, 2], a[4, 8] = -1, np.nan
    with pytest.raises(ValueError, match=r"weights\[4, 8, 2\] is -1"):
        lazy.eilers(x, weights=weights).baseline.compute()
    a, model = da.from_array(a), sx.spbcn(X, A).model
    for fit in (lazy.spbci(x, a), lazy.apply(model, x, a)):
        with pytest.raises(ValueError, match="first in row 48"):
            fit.baseline.compute()


@pytest.mark.filterwarnings("ignore:.*left out")
@pytest.mark.parametrize("name", SUPERVISED)
def test_dead_spectra_are_left_out_even_if_they_fill_a_chunk(name):
    x, a = X.copy(), A.copy()
    x[:13], a[:2] = np.nan, np.nan
    found = getattr(lazy, name)(da.from_array(x, (10, 40)), a, nan_policy="omit").baseline.compute()
    assert_close(found[13:], METHODS[name](X[13:], A[13:]).baseline, 1e-8)
    assert np.isnan(found[:13]).all()


@pytest.mark.parametrize("name", SUPERVISED)
def test_text_times_and_units_mean_what_they_do_in_memory(name):
    times = np.datetime64("2026-03-01T00:00:00") + np.arange(60).reshape(6, 10) ** 2
    cube = labelled().astype("f4")
    cube = cube.assign_coords(
        text=cube.water.astype(str), tiny=cube.water * 1e-200, time=(("y", "x"), times)
    )
    one = METHODS[name](CUBE, MAP).baseline
    both = METHODS[name](CUBE, np.stack([MAP, times.astype(float)], -1)).baseline
    for analytes, expected in (("text", one), ("tiny", one), (["text", "time"], both)):
        found = getattr(lazy, name)(cube.chunk(y=2), analytes, dim="shift").baseline
        assert_close(found.transpose("y", "x", ...).values, expected, 1e-3, expected)


def test_lazy_models_follow_labels():
    cube = labelled().chunk(y=2)
    fit, turned = lazy.spbcn(cube, cube.water, dim="shift"), cube.roll(shift=7, roll_coords=True)
    for model in (fit.model, fit.model.compute()):
        found = lazy.apply(model, turned, "water", dim="shift").baseline
        assert_close(found.sortby("shift").values, fit.baseline.values, 1e-10)
        with pytest.raises(ValueError, match="model needs"):
            lazy.apply(model, cube, cube.water.rename("fat"), dim="shift")


@pytest.mark.parametrize("opener", ["dask", "inline", "xarray"])
def test_a_store_in_slices_of_channels_is_read_in_whole_spectra(opener, tmp_path, monkeypatch):
    monkeypatch.setattr(lazy._stores, "_MOST_BYTES_REGROUPED", 1000)
    monkeypatch.setattr(lazy._blocks, "_BLOCK_BYTES", 2**14)
    store = tmp_path / "in.zarr"
    xr.DataArray(CUBE, dims=("y", "x", "shift"), name="v").chunk(shift=4).to_zarr(store)
    x = da.from_zarr(store, "v", inline_array=opener == "inline")
    x = xr.open_zarr(store).v.data if opener == "xarray" else x
    corrected = lazy.asls(x).corrected
    assert x.name not in corrected.dask.layers
    assert corrected.chunksize == (1, 10, 40)
    assert_close(corrected.compute(), sx.asls(CUBE).corrected, 1e-12)
    with pytest.warns(sx.BaselineWarning, match="open the store in whole spectra"):
        doubled = lazy.asls(2 * x).corrected
    assert_close(doubled.compute(), sx.asls(2 * CUBE).corrected, 1e-12)


def test_a_sweep_of_windows_names_its_dimension():
    cube = xr.DataArray(CUBE, dims=("y", "x", "shift")).chunk(y=2)
    fit = lazy.mor(cube, dim="shift", half_window=[3, 6])
    assert fit.corrected.half_window.values.tolist() == [3, 6]
    assert_close(fit.corrected.sel(half_window=6), sx.mor(CUBE, half_window=6).corrected, 0)
    assert_close(lazy.snip(cube).baseline, sx.snip(CUBE).baseline, 0)


@pytest.mark.filterwarnings("ignore::spbc_xp.BaselineWarning")
@pytest.mark.parametrize("spectra", [CUBE, X[0]])
def test_auto_is_one_choice_for_all_chunks(spectra):
    exclude = np.random.default_rng(0).random(spectra.shape) < 0.1
    fit = lazy.asls(da.from_array(spectra, 4), lam="auto", exclude=exclude)
    expected = sx.asls(spectra, lam="auto", exclude=exclude)
    assert fit.lam == expected.lam
    assert_close(fit.baseline.compute(), expected.baseline, 0)
