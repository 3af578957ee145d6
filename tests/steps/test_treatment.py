"""A treatment gives what its functions give in turn, and keeps what it learned."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.signal import savgol_filter
from sklearn.base import clone
from sklearn.decomposition import PCA

import spbc_xp as sx
from spbc_xp._base.arrays import to_numpy
from spbc_xp._methods.catalogue import STEPS, Method, register
from spbc_xp._methods.savgol import savgol
from spbc_xp._methods.scatter import emsc, msc, normalize, snv
from tests.catalogue import UNSUPERVISED
from tests.optional import FRAMEWORK, jax, torch
from tests.references import assert_close, uneven

DATA = sx.datasets.simulate(24, 120, peak_width=0.02, noise=0.05)
X, NEW = DATA.spectra[:18], DATA.spectra[18:]
A, A_NEW, Y = DATA.analytes["b"][:18], DATA.analytes["b"][18:], DATA.analytes["a"][:18]
AXIS = 1000.0 + 2 * np.arange(120)
CHAIN = "arpls(lam=1e4) + savgol(deriv=0) + snv"
SMALL = {"n_splits": 2, "fractions": (0.6, 0.15, 0.25), "max_components": 3}


def table(x, axis=AXIS):
    return pd.DataFrame(x, columns=axis)


def test_a_chain_runs_on_every_backend(backend):
    fitted = sx.Treatment(CHAIN + " + msc").fit(backend.asarray(X))

    def by_hand(x):
        return snv(savgol_filter(sx.arpls(x, lam=1e4).corrected, 15, 2))

    new = backend.asarray(NEW)
    found = (jax.jit(fitted.transform) if "jit" in backend.name else fitted.transform)(new)
    assert (type(found), found.device) == (type(new), new.device)
    assert_close(to_numpy(found), msc(by_hand(NEW), by_hand(X).mean(axis=0)), 1e-8)


@pytest.mark.parametrize("name", UNSUPERVISED)
def test_each_baseline_method_follows_the_axis_and_the_unit_of_the_fit(name):
    axis = np.r_[uneven(60), uneven(60) + 5 * np.ptp(uneven(60))]
    known, new = table(-X, axis), table(-NEW, axis)
    known.attrs["units"] = new.attrs["units"] = "transmittance"
    expected = UNSUPERVISED[name](new).corrected
    assert_close(sx.Treatment(name).fit(known).transform(-NEW), expected, 1e-12)
    assert_close(sx.Treatment(name).transform(new), expected, 1e-12)


@pytest.mark.parametrize(
    ("text", "by_hand"),
    [
        ("none", lambda x: x),
        ("savgol", lambda x: savgol_filter(x, 15, 2, 1)),
        (
            "savgol(7, 3, 2, delta=2, mode='mirror')",
            lambda x: savgol_filter(x, 7, 3, 2, 2, mode="mirror"),
        ),
        ("savgol(deriv=0, breaks=[50])", lambda x: savgol(x, breaks=[50])),
        (
            "smooth(lam=9) + normalize('max')",
            lambda x: normalize(sx.eilers(x, lam=9).baseline, "max"),
        ),
        ("emsc(poly_order=3)", lambda x: emsc(x, X.mean(axis=0), poly_order=3)),
        ("asls(lam=[10, 1e4]) + snv", lambda x: snv(sx.asls(x, lam=[10, 1e4]).corrected)),
        ("crop(1020, 1100) + snv", lambda x: snv(x[..., 10:51])),
        ("exclude(1000, 1019) + snv", lambda x: snv(x, exclude=AXIS < 1020)),
        ("break_at(1100) + eilers", lambda x: sx.eilers(x, breaks=[50]).corrected),
    ],
)
def test_steps_take_the_options_of_their_functions_and_any_shape(text, by_hand):
    fitted, cube = sx.Treatment(text).fit(table(X)), NEW.reshape(2, 3, -1)
    for x in (NEW, cube, NEW[0]):
        assert_close(found := fitted.transform(x), by_hand(x), 1e-10)
        assert not np.shares_memory(found, x)
    assert fitted.transform(NEW.astype("f4")).dtype == "f4"


def test_fit_keeps_the_chosen_lam_and_leaves_the_original_as_it_was():
    treatment = sx.Treatment("arpls(lam='auto') + msc")
    fitted, lam = treatment.fit(X), sx.select_lam(X).lam
    reference = sx.arpls(X, lam=lam).corrected.mean(axis=0)
    treatment.fit(3 * NEW)
    assert_close(fitted.transform(NEW), msc(sx.arpls(NEW, lam=lam).corrected, reference), 1e-12)
    assert str(treatment) == "arpls(lam='auto') + msc"
    assert sx.Treatment(str(fitted)) == sx.Treatment(f"arpls(lam={lam}) + msc") != treatment
    with pytest.raises(ValueError, match=r"treatment = treatment\.fit\(X\)"):
        treatment.transform(X)
    assert copy.deepcopy(fitted) == pickle.loads(pickle.dumps(fitted)) == fitted
    assert len({fitted, treatment.fit(X), treatment.fit(2 * X)}) == 2


@pytest.mark.parametrize("method", [sx.spbcn, sx.spbci])
@pytest.mark.filterwarnings("ignore:.*dwarf")
def test_a_supervised_step_pairs_labelled_analytes(method):
    known, new = (pd.DataFrame({"b": a, "lot": list("uv") * (len(a) // 2)}) for a in (A, A_NEW))
    fitted = sx.Treatment(f"normalize + {method.__name__}(diff_order=2)").fit(X, known)
    expected = method(normalize(X), known, diff_order=2).model.apply(normalize(NEW), new).corrected
    assert_close(fitted.transform(NEW, new[["lot", "b"]]), expected, 1e-10)
    with pytest.raises(ValueError, match="needs analytes"):
        fitted.transform(NEW)
    with pytest.raises(ValueError, match="uses no analytes"):
        sx.Treatment("snv").fit(X, A)


def test_a_partial_scheme_needs_no_new_analytes():
    estimates = sx.estimate_analytes(np.r_[X, NEW], np.r_[A, A_NEW * np.nan])[18:]
    expected = sx.spbcn(X, A).model.apply(NEW, estimates).corrected
    assert_close(sx.Treatment("spbcn-partial").fit(X, A).transform(NEW), expected, 1e-8)


def test_new_spectra_must_be_on_the_axis_and_in_the_unit_of_the_fit():
    known = table(X)
    known.attrs["units"] = "absorbance"
    fitted, order = sx.Treatment("savgol + msc").fit(known), np.arange(120) * 7 % 120
    assert_close(fitted.transform(table(NEW).iloc[:, order]), fitted.transform(NEW)[:, order], 0)
    other = table(NEW)
    other.attrs["units"] = "reflectance"
    for spectra, cause in (
        (table(NEW, AXIS + 1), "differs from the treatment's"),
        (NEW[:, :100], "have 100 channels"),
        (other, "are in reflectance"),
    ):
        with pytest.raises(ValueError, match=cause):
            fitted.transform(spectra)
    cropping = sx.Treatment("crop(1020, 1100) + msc").fit(known)
    assert_close(cropping.transform(table(NEW).iloc[:, 5:90]), cropping.transform(NEW), 0)


def test_what_is_excluded_has_no_influence_on_any_other_channel():
    treatment, spoilt = sx.Treatment(f"exclude(1100, 1110) + {CHAIN} + msc"), X.copy()
    spoilt[:, 50:56] = [[np.nan], [1e6]] * 9
    clean, found = (treatment.fit(table(x)).transform(x) for x in (X, spoilt))
    outside = np.r_[:43, 63:120]  # savgol's window reaches seven channels
    assert_close(found[:, outside], clean[:, outside], 1e-9)


def test_missing_values_pass_through_a_chain():
    holed = X.copy()
    holed[0], holed[3, 60] = np.nan, np.nan
    with pytest.raises(ValueError, match="non-finite"):
        sx.Treatment(CHAIN).transform(holed)
    with pytest.warns(sx.BaselineWarning, match="1 of 18 spectra have a NaN baseline"):
        found = sx.Treatment(f"omit_missing + {CHAIN}").transform(holed)
    assert np.isnan(found[0]).all()
    assert np.flatnonzero(np.isnan(found[3])).tolist() == list(range(53, 68))
    assert np.nanstd(found[3]) == pytest.approx(1)
    assert_close(found[4:], sx.Treatment(CHAIN).transform(X[4:]), 1e-12)
    masked = np.ma.masked_invalid(holed[:3])
    assert_close(
        sx.Treatment("msc").fit(masked).transform(masked)[1:], msc(X[1:3], X[1:3].mean(0)), 1e-12
    )


@pytest.mark.parametrize("name", [n for n in sx.sklearn.__all__ if "Calibration" not in n])
def test_our_transformers_are_steps_that_can_be_saved(name, tmp_path):
    transformer = getattr(sx.sklearn, name)(*[0] * name.startswith("SPBC"))
    x, new = (np.c_[A, X], np.c_[A_NEW, NEW]) if name.startswith("SPBC") else (X, NEW)
    x, new = (np.exp(-np.abs(v)) if name == "Absorbance" else v for v in (x, new))
    sx.Treatment(transformer).fit(x).save(tmp_path / "t.npz")
    loaded, expected = sx.load_treatment(tmp_path / "t.npz"), transformer.fit(x).transform(new)
    assert_close(loaded.transform(new), expected, 1e-10)
    assert_close(sx.Treatment(str(loaded)).fit(x).transform(new), expected, 1e-10)


def test_a_transformer_with_arrays_pairs_them_by_label_and_says_that_text_cannot_hold_them():
    flags = pd.Series(AXIS < 1020, AXIS).iloc[::-1]
    fitted = sx.Treatment((sx.sklearn.AsLS(exclude=flags), "snv")).fit(table(X))
    assert_close(fitted.transform(NEW), snv(sx.asls(NEW, exclude=AXIS < 1020).corrected), 1e-12)
    assert str(fitted) == "asls(lam=1e6, exclude=...) + snv"
    with pytest.raises(ValueError, match="text cannot hold this array"):
        sx.Treatment(str(fitted))


def test_a_transformer_may_name_its_analytes():
    both = pd.DataFrame({"other": Y, "b": A})
    fitted = sx.Treatment(sx.sklearn.SPBCN("b")).fit(X, both)
    assert_close(fitted.transform(X, both), sx.spbcn(X, A).corrected, 1e-12)


def test_code_of_the_user_runs_but_is_not_saved(tmp_path):
    class Doubling(sx.sklearn.SNV):
        def transform(self, X):
            return 2 * super().transform(X)

    fitted = sx.Treatment((np.tanh, Doubling(), PCA(2))).fit(X)
    expected = PCA(2).fit(2 * snv(np.tanh(X))).transform(2 * snv(np.tanh(NEW)))
    assert_close(fitted.transform(NEW), expected, 1e-10)
    with pytest.raises(ValueError, match="a file holds no code"):
        fitted.save(tmp_path / "t.npz")
    assert not list(tmp_path.iterdir())


def test_a_calibration_takes_a_treatment_or_our_transformers_and_can_be_saved(tmp_path):
    expected = sx.calibrate(X, Y, treatment="arpls(lam=1e5) + msc").predict(
        NEW, interval=True, force=True
    )
    for given in (
        sx.Treatment("arpls + msc").fit(NEW),  # whose reference must not be used
        (sx.sklearn.ArPLS(), sx.sklearn.MSC()),
    ):
        sx.calibrate(X, Y, treatment=given).save(tmp_path / "c.npz")
        found = sx.load_calibration(tmp_path / "c.npz").predict(NEW, interval=True, force=True)
        assert_close(found.upper, expected.upper, 1e-9)
        regressor = clone(sx.sklearn.CalibrationRegressor(treatment=given, force=True))
        assert_close(regressor.fit(X, Y).predict(NEW), expected.value, 1e-9)


def test_a_saved_calibration_keeps_the_ranges_of_its_steps(tmp_path):
    text = "crop(1020, 1200) + exclude(1100, 1110) + snv"
    sx.calibrate(table(X), Y, treatment=text).save(tmp_path / "c.npz")
    used = np.r_[10:50, 56:101]
    expected = sx.calibrate(X[:, used], Y, treatment="snv").predict(
        NEW[:, used], force=True, interval=True
    )
    found = sx.load_calibration(tmp_path / "c.npz").predict(NEW, force=True, interval=True)
    assert_close(found.value, expected.value, 1e-9)


def test_a_study_takes_them_too():
    def as_code(x):
        return savgol(sx.asls(x).corrected)

    steps = sx.sklearn.AsLS(), sx.sklearn.SavGol()
    study = sx.evaluate(X, Y, methods={"a": as_code, "b": steps, "c": sx.Treatment(steps)}, **SMALL)
    errors = study.scores.rmse.to_numpy().reshape(3, 2)
    assert_close(errors, errors[[0, 0, 0]], 1e-9)
    assert len(sx.evaluate(X, Y, methods=sx.Treatment("snv + msc"), **SMALL).scores) == 2


def test_the_advice_for_a_treatment_with_code_gives_what_was_scored():
    methods = [sx.Treatment((np.negative, "asls"))]
    study = sx.evaluate(X, Y, methods=methods, **SMALL)
    assert "treatment=methods[0]," in str(study)
    alone = sx.evaluate(methods[0].transform(X), Y, methods="none", **SMALL)
    assert_close(study.scores.rmse.to_numpy(), alone.scores.rmse.to_numpy(), 1e-9)


def test_a_ragged_list_is_refused_by_name():
    with pytest.raises(ValueError, match="lam has rows of different lengths"):
        sx.Treatment("asls(lam=[1, [2]])").transform(X)


def test_a_new_step_needs_only_its_record(monkeypatch, tmp_path):
    def clip(X, *, ceiling=None):
        return np.minimum(X, ceiling)

    def learn(stage, arguments, training):
        return {"ceiling": np.median(stage.x, axis=0)}

    monkeypatch.setitem(STEPS, "clip", None)
    register(Method(clip, "clipping", learn=learn, settles="ceiling"))
    sx.Treatment("clip + snv").fit(X).save(tmp_path / "t.npz")
    expected = snv(np.minimum(NEW, np.median(X, axis=0)))
    assert_close(sx.load_treatment(tmp_path / "t.npz").transform(NEW), expected, 1e-12)
    assert sx.calibrate(X, Y, treatment="clip").weights.treatment.tolist() == ["clip"]


@FRAMEWORK
def test_a_fitted_treatment_can_be_differentiated(library):
    fitted = sx.Treatment("asls(lam=1e3) + savgol + msc").fit(X)

    def loss(x):
        return (fitted.transform(x) ** 2).sum()

    if library == "jax":
        gradient = jax.jit(jax.grad(loss))(jax.numpy.asarray(NEW))
    else:
        gradient = torch.func.grad(loss)(torch.tensor(NEW))
    step = 1e-7 * np.random.default_rng(0).normal(size=NEW.shape)
    slope = (loss(NEW + step) - loss(NEW - step)) / 2
    assert (to_numpy(gradient) * step).sum() == pytest.approx(slope, rel=1e-4)
