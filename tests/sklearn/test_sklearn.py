import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.cross_decomposition import PLSRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import spbc_xp as sx
from spbc_xp import sklearn as transformers
from tests.catalogue import METHODS, defaults
from tests.optional import FRAMEWORK, SLOW, torch
from tests.references import assert_close, uneven

pytestmark = pytest.mark.filterwarnings("ignore:.*dwarf")
DATA = sx.datasets.simulate(30, 60, peak_width=0.02)
X, Y, A = DATA.spectra, DATA.analytes["a"], DATA.analytes["b"]
TABLE = pd.DataFrame(np.c_[X, A], columns=[*map(str, range(60)), "water"])


def build(name):
    return getattr(transformers, name)(*[0] * name.startswith("SPBC"))


@SLOW
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", transformers.__all__)
def test_estimator_checks(name):
    estimator = build(name)
    if name.startswith("Calibration"):  # the whole bank passes too, but slowly
        estimator.set_params(treatment="none", max_components=3)
    results = check_estimator(estimator, on_fail=None)
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []
    assert len(results) > 40


def test_each_method_has_a_transformer_with_its_defaults():
    names = [name for name in transformers.__all__ if name.lower() in METHODS]
    assert len(names) == len(METHODS)
    for name in names:
        expected = {
            k: v for k, v in defaults(name.lower()).items() if k not in ("axis", "gradient")
        }
        assert {k: v for k, v in build(name).get_params().items() if k != "analytes"} == expected


@pytest.mark.parametrize(
    ("transformer", "function"),
    [
        (transformers.SNV(), sx.preprocess.snv),
        (transformers.Normalize("max"), lambda x: sx.preprocess.normalize(x, "max")),
        (transformers.SavGol(7, deriv=1), lambda x: sx.preprocess.savgol(x, 7, deriv=1)),
        (transformers.MSC(), lambda x: sx.preprocess.msc(x, X[:20].mean(axis=0))),
        (
            transformers.EMSC(poly_order=1),
            lambda x: sx.preprocess.emsc(x, X[:20].mean(0), poly_order=1),
        ),
        (transformers.EMSC(X[0]), lambda x: sx.preprocess.emsc(x, X[0])),
    ],
)
def test_preprocessing_learns_only_in_fit(transformer, function):
    assert_close(transformer.fit(X[:20]).transform(X[20:]), function(X[20:]), 1e-11)


def test_the_regressor_is_calibrate():
    groups, table = np.arange(30) // 2, TABLE.set_axis(np.arange(30)[::-1])
    regressor = transformers.CalibrationRegressor("water", seed=3).fit(table, pd.Series(Y), groups)
    expected = sx.calibrate(X, Y, A, groups, seed=3)
    assert_close(regressor.predict(table[:4]), expected.predict(X[:4], A[:4]), 1e-7)
    assert regressor.calibration_.rmse == pytest.approx(expected.rmse, rel=1e-5)


def looped(method, lam):
    predicted = np.empty(30)
    for train, test in KFold(3).split(X):
        fit = method(X[train], A[train], lam=lam)
        pls = PLSRegression(3).fit(fit.corrected, Y[train])
        predicted[test] = pls.predict(fit.model.apply(X[test], A[test]).corrected)
    return predicted


@pytest.mark.parametrize("name", ["SPBCN", "SPBCI"])
@pytest.mark.parametrize(("data", "key"), [(TABLE, "water"), (TABLE.to_numpy(), [-1])])
def test_cross_validation_fits_on_training_rows_only(name, data, key):
    pipeline = make_pipeline(getattr(transformers, name)(key), PLSRegression(3))
    expected = looped(METHODS[name.lower()], 1e4)
    assert_close(cross_val_predict(pipeline, data, Y, cv=KFold(3)), expected, 1e-9)


def test_grid_search_with_a_string_scorer():
    pipeline, grid = make_pipeline(transformers.SPBCN("water"), PLSRegression(3)), [1.0, 1e4]
    search = GridSearchCV(
        pipeline, {"spbcn__lam": grid}, scoring="neg_mean_squared_error", cv=KFold(3)
    )
    expected = [-np.mean((looped(sx.spbcn, lam) - Y) ** 2) for lam in grid]
    assert_close(search.fit(TABLE, Y).cv_results_["mean_test_score"], expected, 1e-10)


def test_tables_keep_their_names_and_may_hold_categories():
    table = TABLE.assign(lot=["a", "b"] * 15)
    out = transformers.SPBCN(["lot", "water"]).set_output(transform="pandas").fit_transform(table)
    assert list(out) == list(TABLE)[:60]
    assert_close(out, sx.spbcn(X, table[["lot", "water"]]).corrected, 1e-12)


def test_a_missing_analyte_raises():
    fitted = transformers.SPBCN("water").fit(TABLE)
    with pytest.raises(ValueError, match="water"):
        fitted.transform(TABLE.drop(columns="water"))
    with pytest.raises(ValueError, match="analytes are missing"):
        fitted.transform(TABLE.assign(water=np.nan))
    with pytest.raises(ValueError, match="'fat', which is not a column"):
        transformers.SPBCN("fat").fit(TABLE, Y)


@FRAMEWORK
def test_array_api_dispatch_keeps_tensors():
    with sklearn.config_context(array_api_dispatch=True):
        out = transformers.SPBCN(-1).fit_transform(torch.tensor(TABLE.to_numpy()))
    torch.testing.assert_close(out, torch.tensor(sx.spbcn(X, A).corrected))


@pytest.mark.parametrize("name", ["Eilers", "ArPLS", "SPBCN", "SPBCI"])
@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_positions_stiffness_and_breaks(name):
    axis = {"positions": uneven(60)[::-1], "stiffness": np.linspace(1, 9, 60), "breaks": [25]}
    supervised = name.startswith("SPBC")
    transformer = sklearn.clone(getattr(transformers, name)(*[-1] * supervised, **axis))
    found = transformer.fit_transform(TABLE if supervised else X)
    assert_close(found, METHODS[name.lower()](X, *[A] * supervised, **axis).corrected, 1e-12)


def test_weights_and_a_stiffness_for_each_spectrum():
    options = {"stiffness": A[:, None], "return_weights": True}
    assert_close(transformers.AsLS(**options).fit(X).weights_, sx.asls(X, **options).weights, 0)
    found = transformers.Eilers(stiffness=A[:, None]).fit_transform(X)
    assert_close(found, sx.eilers(X, stiffness=A[:, None]).corrected, 0)


@pytest.mark.filterwarnings("ignore::spbc_xp.BaselineWarning")
def test_auto_is_chosen_in_fit_and_kept():
    fitted = transformers.ArPLS(lam="auto", peaks="down").fit(-X)
    assert (fitted.lam, fitted.lam_) == ("auto", sx.select_lam(X).lam)
    other = np.random.default_rng(0).normal(size=(3, 60))
    assert_close(fitted.transform(-other), -sx.arpls(other, lam=fitted.lam_).corrected, 0)


def test_methods_without_a_penalty():
    assert_close(
        transformers.SNIP(max_half_window=5).fit_transform(X),
        sx.snip(X, max_half_window=5).corrected,
        0,
    )
    with pytest.raises(ValueError, match="poly_order must be one value"):
        transformers.ModPoly(poly_order=[2, 3]).fit(X)


@pytest.mark.parametrize("name", ["Eilers", "AsLS", "SPBCN"])
def test_a_pickle_from_before_a_parameter_existed_still_works(name):
    fitted = getattr(transformers, name)(*[-1] * (name == "SPBCN")).fit(TABLE)
    expected, parameters = fitted.transform(TABLE), fitted.get_params()
    for added in ("positions", "stiffness", "breaks", "return_weights", "peaks"):
        vars(fitted).pop(added, None)
    loaded = pickle.loads(pickle.dumps(fitted))
    assert loaded.get_params() == parameters
    assert_close(loaded.transform(TABLE), expected, 1e-12)
