import numpy as np
import pytest

import spbc_xp as sx
from tests import references
from tests.references import assert_close, peaks, uneven
from tests.shared_data import STORED

X, A = peaks(10)


def test_new_samples_use_the_calibration_coefficients():
    w = X[:6].T @ A[:6] / (A[:6] @ A[:6])
    fit = sx.spbcn(X[:6], A[:6]).model.apply(X[6:], A[6:])
    assert_close(fit.baseline, references.smooth(X[6:] - np.outer(A[6:], w), 1e4, 1), 1e-10)
    model = sx.spbci(X[:6], A[:6]).model
    w = model.coefficients[:, 0]
    assert_close(model.apply(X[6:], A[6:]).corrected @ w, A[6:], 1e-10)
    assert_close(model.apply(X[7], A[7]).corrected @ w, A[7], 1e-10)


@pytest.mark.parametrize("method", [sx.spbcn, sx.spbci])
def test_a_saved_model_works_on_any_backend(backend, method, tmp_path):
    analytes = np.c_[A, X[:, 60]]
    fit = backend.run(method, X, analytes, lam=[1.0, 1e3], exclude=np.arange(90) < 4)
    fit.model.save(tmp_path / "model")
    assert [file.name for file in tmp_path.iterdir()] == ["model"]
    model = sx.load_model(tmp_path / "model")
    assert_close(model.apply(X, analytes).baseline, fit.baseline, 1e-10)
    again = backend.run(model.apply, X[:3], analytes[:3], dtype="float32")
    assert_close(again.baseline, fit.baseline[:, :3], 1e-4, X)


@pytest.mark.parametrize("method", ["spbcn", "spbci"])
def test_version_1_files_still_open(method):
    """The files in tests/stored stand for what users have saved. Never write them again."""
    spectra, analytes = peaks(8, 20)
    table = np.array([analytes, list("abababab")], dtype=object).T
    hot = np.c_[analytes, np.tile(np.eye(2), (4, 1))]
    reference = references.algorithm_1 if method == "spbcn" else references.algorithm_2
    model = sx.load_model(STORED / f"{method}_version_1.npz")
    assert (model.method, model.diff_order, model.lam.tolist()) == (method, 2, [10.0, 1000.0])
    assert model._positions == tuple(range(1100, 1140, 2))
    assert model._encoding == (("water", None), ("lot", ("a", "b")))
    expected = [reference(spectra, hot, lam, 2) for lam in model.lam]
    assert_close(model.apply(spectra, table).baseline, expected, 1e-8)


@pytest.mark.parametrize("method", ["spbcn", "spbci"])
def test_version_2_files_still_open(method):
    spectra, analytes = peaks(8, 20)
    mixed, axis = (
        np.arange(20) * 7 % 20,
        {"positions": uneven(20), "stiffness": 1.0 + np.arange(20)},
    )
    reference = references.algorithm_1 if method == "spbcn" else references.algorithm_2
    expected = reference(spectra, analytes, 10.0, 2, breaks=[8], **axis)
    model = sx.load_model(STORED / f"{method}_version_2.npz")
    assert_close(model.apply(spectra[:, mixed], analytes).baseline, expected[:, mixed], 1e-8)


def test_the_positions_of_a_version_1_file_do_not_enter_the_fit(tmp_path):
    with np.load(STORED / "spbcn_version_1.npz") as stored:
        np.savez(tmp_path / "old.npz", **{**stored, "positions": uneven(20)})
    sx.load_model(tmp_path / "old.npz").save(tmp_path / "new.npz")
    inputs = peaks(2, 20)[0], [[1.0, "a"], [2.0, "b"]]
    expected = sx.load_model(STORED / "spbcn_version_1.npz").apply(*inputs).baseline
    for name in ("old.npz", "new.npz"):
        np.testing.assert_array_equal(
            sx.load_model(tmp_path / name).apply(*inputs).baseline, expected
        )


def test_a_model_keeps_its_penalty(backend, tmp_path):
    positions, stiffness = np.random.default_rng(0).permutation(uneven(90)), np.linspace(1, 9, 90)
    fit = backend.run(sx.spbcn, X, A, positions=positions, stiffness=stiffness, breaks=[3])
    stiffness *= 100
    fit.model.save(tmp_path / "model")
    for model in (fit.model, sx.load_model(tmp_path / "model")):
        assert_close(backend.run(model.apply, X[:3], A[:3]).baseline, fit.baseline[:3], 1e-10)


def test_applying_checks_channels_analytes_and_values():
    model = sx.spbci(X, A).model
    with pytest.raises(ValueError, match="X has 80 channels, but the model was fitted on 90"):
        model.apply(X[:, :80], A)
    with pytest.raises(ValueError, match="analytes has 2 column"):
        model.apply(X, np.c_[A, A])
    with pytest.raises(ValueError, match=r"X\[0, 0\] is nan"):
        model.apply(X * np.nan, A)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "newer than this release.*upgrade"),
        ({"header": "{}"}, "damaged"),
        ({"permutation": np.zeros(90, int)}, "damaged"),
        ({"steps": -np.ones(90)}, "damaged"),
        ({"stiffness": np.zeros(90)}, "damaged"),
        ({"coefficients": np.ones((90, 3))}, "damaged"),
        ({"coefficients": np.full((90, 1), np.nan)}, "damaged"),
        ({"lam": np.array([print], dtype=object)}, "damaged"),
    ],
)
def test_wrong_contents_are_refused(tmp_path, change, message):
    sx.spbcn(X, A).model.save(tmp_path / "a.npz")
    with np.load(tmp_path / "a.npz") as stored:
        np.savez(tmp_path / "b.npz", **{**stored, **change})
    with pytest.raises(ValueError, match=message):
        sx.load_model(tmp_path / "b.npz")


def test_damaged_bytes_are_refused(tmp_path):
    sx.spbcn(X, A).model.save(tmp_path / "a.npz")
    whole = (tmp_path / "a.npz").read_bytes()
    flipped = whole[:1500] + bytes([whole[1500] ^ 1]) + whole[1501:]
    for content in (b"", b"text", whole[: len(whole) // 2], flipped):
        (tmp_path / "b.npz").write_bytes(content)
        with pytest.raises(ValueError, match=r"b\.npz.* is damaged.*save it again"):
            sx.load_model(tmp_path / "b.npz")
