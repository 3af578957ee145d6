"""The saved treatment."""

import json

import numpy as np
import pandas as pd
import pytest

import spbc_xp as sx
from spbc_xp.preprocess import emsc, savgol
from tests import references
from tests.references import assert_close, peaks
from tests.shared_data import STORED

X, A = peaks(8, 60)
AXIS = (1000 + np.cumsum(np.linspace(2, 3, 60))).round(3)
TEXT = (
    "crop(1010, 9999) + break_at(1060) + asls(lam=1e3) + savgol(window_length=5) + emsc"
    " + spbcn(lam=100)"
)
FILE = STORED / "treatment_version_1.npz"


def test_version_1_still_opens():
    """It is `Treatment(TEXT)`, with lam=['auto', 1e3, 1e12] for asls, fitted on X and A."""
    kept = AXIS >= 1010
    axis = {"positions": AXIS[kept], "breaks": [int(np.argmax(AXIS[kept] >= 1060))]}
    x = savgol(sx.asls(X[:, kept], lam=1e3, **axis).corrected, 5, 2, 1, breaks=axis["breaks"])
    x = emsc(x, x.mean(axis=0), positions=AXIS[kept])
    expected = x - references.algorithm_1(x, A, 100, 1, **axis)
    treatment = sx.load_treatment(FILE)
    assert str(treatment) == TEXT
    assert_close(treatment.transform(pd.DataFrame(X[:3], columns=AXIS), A[:3]), expected[:3], 1e-8)
    assert_close(treatment.transform(X[:3], A[:3]), expected[:3], 1e-8)


def test_a_file_holds_no_pickle_and_comes_back_equal(tmp_path):
    reference, exclude = np.where(np.arange(60) < 2, np.nan, X[0]), np.arange(60) < 2
    for treatment in (
        sx.load_treatment(FILE),
        sx.Treatment("snip + snv"),
        sx.Treatment(sx.sklearn.MSC(reference, exclude=exclude)).fit(X),
    ):
        treatment.save(tmp_path / "t")
        with np.load(tmp_path / "t", allow_pickle=False) as stored:
            assert dict(stored)["version"] == 1
        assert sx.load_treatment(tmp_path / "t") == treatment


def test_one_supervised_step_is_a_model_too_and_a_model_a_treatment(tmp_path):
    known = pd.DataFrame(X, columns=AXIS), pd.Series(A, name="water")
    fit = sx.spbci(*known, exclude=AXIS <= 1010)
    sx.Treatment("exclude(0, 1010) + spbci").fit(*known).save(tmp_path / "t.npz")
    fit.model.save(tmp_path / "m.npz")
    assert_close(sx.load_model(tmp_path / "t.npz").apply(*known).baseline, fit.baseline, 1e-12)
    for name in ("t.npz", "m.npz"):
        assert_close(sx.load_treatment(tmp_path / name).transform(*known), fit.corrected, 1e-12)
    assert str(sx.load_treatment(tmp_path / "t.npz")) == "exclude(0, 1010) + spbci"


def test_files_that_cannot_be_trusted_are_refused(tmp_path):
    path, arrays = tmp_path / "t.npz", dict(np.load(FILE))
    header = json.loads(arrays["treatment"].tobytes())
    header["steps"][2]["name"] = "despoil"
    for change, cause in (
        ({"version": 2}, "newer than this release"),
        ({"array_0": np.array([print])}, "damaged"),
        ({"treatment": np.frombuffer(json.dumps(header).encode(), np.uint8)}, "newer release"),
    ):
        np.savez(path, **arrays | change)
        with pytest.raises(ValueError, match=cause):
            sx.load_treatment(path)
    with pytest.raises(ValueError, match="holds a calibration"):
        sx.load_treatment(STORED / "calibration_chain_version_1.npz")
    with pytest.raises(ValueError, match="holds a treatment"):
        sx.load_model(FILE)


def test_saving_loses_nothing(tmp_path):
    with pytest.raises(ValueError, match="msc must first learn"):
        sx.Treatment("msc").save(tmp_path / "t.npz")
    np.savez(tmp_path / "own.npz", version=3, treatment=["placebo"], spectra=X)
    with pytest.raises(FileExistsError):
        sx.Treatment("snv").save(tmp_path / "own.npz")


def test_whatever_is_saved_names_the_weights_of_auto(tmp_path):
    treatment = sx.Treatment("auto + snv")
    for each in (treatment, treatment.fit(X), sx.Treatment((sx.auto, "snv"))):
        each.save(tmp_path / "t.npz")
        assert str(sx.load_treatment(tmp_path / "t.npz")) == "auto(version=1) + snv"
    x, y = peaks(30, 60)
    sx.calibrate(x, y, treatment="auto").save(tmp_path / "c.npz")
    assert set(sx.load_calibration(tmp_path / "c.npz").weights.treatment) == {"auto(version=1)"}


def test_version_1_of_those_weights_keeps_its_results():
    """It is `Treatment("auto")`, fitted on X."""
    expected = np.load(STORED / "auto_version_1_results.npy")
    assert_close(sx.load_treatment(STORED / "auto_version_1.npz").transform(X), expected, 1e-8)
