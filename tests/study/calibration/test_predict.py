"""A prediction that cannot be trusted is flagged, and one that means nothing is not given."""

import dataclasses
import functools

import numpy as np
import pandas as pd
import pytest

import spbc_xp as sx
from spbc_xp._cli.main import main
from spbc_xp.io import Spectra, read
from tests.data_sets import TALL, WIDE, load
from tests.optional import FRAMEWORK, framework, jax, slow, tensor
from tests.references import assert_close

DATA = load(WIDE)
AXIS = 1100.0 + 4 * np.arange(240)
X, Y, X_NEW, Y_NEW = DATA.X[:40], DATA.fat[:40], DATA.X[40:56], DATA.fat[40:56]


def labelled(x, unit="absorbance", axis=AXIS, **columns):
    return Spectra(x, axis, pd.DataFrame(columns, range(len(x))), units={"values": unit})


@functools.cache
def fitted():
    return sx.calibrate(labelled(X), Y, treatment="snv")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_file_with_a_descending_axis_gives_the_same_predictions():
    sx.io.write(labelled(X_NEW[:, ::-1], axis=AXIS[::-1]), "new.csv")
    assert_close(fitted().predict(read("new.csv")), fitted().predict(X_NEW), 1e-9)
    assert np.abs(fitted().predict(X_NEW) - Y_NEW).max() < 1


@pytest.mark.parametrize(
    "name", [WIDE, TALL, *slow("cookie.csv", "tecator.csv", "milk_nir_leuven.csv.gz")]
)
def test_bare_spectra_in_another_unit_or_order_get_no_number(name):
    x, y = load(name).X, load(name).fat
    calibration, new = sx.calibrate(x[::2], y[::2], treatment="none"), x[1::2]
    assert np.isfinite(calibration.predict(new, interval=True).value).all()
    for wrong in (100 * 10**-new, 10**-new, 100 * new, new / 100, new[:, ::-1]):
        with pytest.warns(sx.BaselineWarning, match="grossly outside.*force=True"):
            assert np.isnan(calibration.predict(wrong)).all()
        forced = calibration.predict(wrong, interval=True, force=True)
        assert np.isfinite(forced.value).all()
        assert forced.unusual.all()


def test_an_unusual_spectrum_is_reported_and_spoils_no_other():
    new = X_NEW[:4].copy()
    new[1, 100:110] += 0.01
    with pytest.warns(sx.BaselineWarning, match="1 of 4 spectra, first in row 1, are unusual"):
        assert np.isfinite(fitted().predict(new)).all()
    new[2] *= 100
    with pytest.warns(sx.BaselineWarning, match="first in row 2, are grossly"):
        found = fitted().predict(new, interval=0.9)
    assert found.unusual.tolist() == [False, True, True, False]
    assert np.isnan(found.upper).tolist() == [False, False, True, False]
    assert_close(found.value[::3], fitted().predict(X_NEW[:4:3]), 1e-9)


def test_another_stated_unit_is_refused_by_all_that_was_fitted(capsys):
    known, new = labelled(X, water=DATA.water[:40]), labelled(X_NEW, "%R", water=DATA.water[40:56])
    fitted().save("calibration.npz")
    sx.spbcn(known, known.metadata.water).model.save("model.npz")
    for use in (
        sx.load_calibration("calibration.npz").predict,
        sx.sklearn.CalibrationRegressor(treatment="snv").fit(known, Y).predict,
        sx.sklearn.MSC().fit(known).transform,
        lambda x: sx.load_model("model.npz").apply(x, x.metadata.water),
    ):
        with pytest.raises(ValueError, match=r"in reflectance \(%\), but .* absorbance"):
            use(new)
        use(dataclasses.replace(new, units={}))
    sx.io.write(new, "new.npz")
    line = "predict new.npz --model calibration.npz -o out.csv"
    assert (
        main(line.split())
        == main(["correct", "new.npz", "--model", "model.npz", "-o", "c.csv"])
        == 1
    )
    assert capsys.readouterr().err.count("are in reflectance") == 2
    assert main([*line.split(), "--force"]) == 0


def test_a_file_that_is_all_outside_writes_nothing(capsys, tmp_path):
    fitted().save("calibration.npz")
    sx.io.write(labelled(100 * 10**-X_NEW), "new.csv")
    assert main(["predict", "new.csv", "--model", "calibration.npz", "-o", "out.csv"]) == 1
    assert "grossly outside" in capsys.readouterr().err
    assert not (tmp_path / "out.csv").exists()


def test_a_calibration_that_is_no_better_than_the_mean_does_not_predict():
    noise = np.random.default_rng(0).normal(size=40)
    useless = sx.calibrate(X, noise, treatment="none")
    regressor = sx.sklearn.CalibrationRegressor(treatment="none").fit(X, noise)
    for predict in (useless.predict, regressor.predict):
        with pytest.raises(ValueError, match=r"no better than the mean.*force=True"):
            predict(X_NEW)
    assert_close(
        regressor.set_params(force=True).predict(X_NEW), useless.predict(X_NEW, force=True), 1e-9
    )
    both = sx.calibrate(X, pd.DataFrame({"fat": Y, "noise": noise}), treatment="none")
    with pytest.warns(sx.BaselineWarning, match="of noise is no better"):
        assert np.isnan(both.predict(X_NEW)).all(axis=0).tolist() == [False, True]


@pytest.mark.parametrize("convert", [np.asarray, framework(tensor)])
def test_float32_spectra_do_not_round_the_predictions(convert):
    narrow, calibration = X_NEW.astype("f4"), sx.calibrate(X, Y + 1e9, treatment="snv")
    found = calibration.predict(convert(narrow), interval=True)
    assert_close(np.asarray(found.value) - 1e9, fitted().predict(narrow), 1e-3)
    assert (found.lower < found.value).all()
    assert fitted().predict(narrow).dtype == "f4"
    measured = np.where(np.arange(40) < 30, Y + 1e9, np.nan)
    assert_close(sx.estimate_analytes(X.astype("f4"), measured) - 1e9, Y, 2)


@FRAMEWORK
def test_nor_does_jax_without_float64():
    calibration = sx.calibrate(X, Y + 1e9, treatment="none")
    with jax.enable_x64(False):
        x = jax.numpy.asarray(X_NEW)
        found = np.asarray(calibration.predict(x))
        with pytest.raises(ValueError, match="float32 cannot hold"):
            jax.jit(calibration.predict)(x)
    assert_close(found, calibration.predict(X_NEW), 1e-2)
