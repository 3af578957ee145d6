import functools
import warnings

import numpy as np
import pytest

import spbc_xp as sx
from spbc_xp._methods.catalogue import BASELINES
from tests import references
from tests.catalogue import in_float32
from tests.data_sets import REAL, SIMULATED, WIDE, load
from tests.optional import framework, jax, need, pybaselines, slow, tensor
from tests.references import assert_close, peaks

pytestmark = pytest.mark.filterwarnings("ignore:.*did not converge", "ignore:almost all baseline")
RULES = ["asls", "airpls", "arpls", "iarpls", "lsrpls", "psalsa"]
SETS = [*SIMULATED, *slow(*REAL)]


def exact_solve(system, weights, rhs, **options):
    return references.smooth_refined(rhs / np.maximum(weights, 1e-300), weights, 1e5)


def test_the_refined_solve_is_exact():
    x, weights = peaks(1)[0][0], np.random.default_rng(0).random(90) ** 20
    exact = references.smooth_exactly(x, weights, 1e5, 2)
    assert_close(references.smooth_refined(x, weights, 1e5), exact, 1e-15, x)


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("rule", RULES)
def test_matches_pybaselines_on_each_data_set(rule, name, monkeypatch):
    X = load(name).X
    X = X[np.isfinite(X).all(axis=1)][:: max(1, len(X) // 60)]
    if rule == "iarpls":
        # Its loop magnifies the rounding of pybaselines' own solvers, by an amount that depends on
        # the processor. So that loop gets an exact solve, which is slow on long spectra.
        X = X[:: 1 + X.size // 12_000]
        system = need("pybaselines")._banded_utils.PenalizedSystem
        monkeypatch.setattr(system, "solve", exact_solve)
        monkeypatch.setattr(system, "add_diagonal", lambda _, h: h)
    assert_close(getattr(sx, rule)(X).baseline, references.peer(rule, X), 1e-6, X)


@pytest.mark.parametrize("rule", RULES)
def test_sweeps_match_pybaselines_on_every_backend(backend, rule):
    X = peaks()[0]
    fit = backend.run(getattr(sx, rule), X, lam=[1e2, 1e4])
    assert_close(fit.baseline, [references.peer(rule, X, lam=lam) for lam in (1e2, 1e4)], 1e-7, X)
    assert fit.n_iter.shape == fit.converged.shape == (2, 6)


@pytest.mark.parametrize("rule", in_float32(RULES))
@pytest.mark.parametrize("name", [WIDE, *slow("cookie.csv")])
def test_float32_follows_float64(engine, name, rule):
    X = load(name).X[:12]
    errors = (
        getattr(sx, rule)(X.astype("f4"), engine=engine).baseline - getattr(sx, rule)(X).baseline
    )
    # A residual within rounding of a threshold can send one spectrum down another path.
    assert np.median(np.abs(errors).max(axis=1)) < 1e-4 * X.max()
    assert np.abs(errors).max() < 1e-2 * X.max()


@pytest.mark.parametrize(
    ("rule", "options"),
    [
        ("asls", {"p": 0.1, "diff_order": 1, "lam": 50}),
        ("asls", {"max_iter": 0}),
        ("arpls", {"max_iter": 2, "weights": np.linspace(0, 2, 90)}),
        ("airpls", {"diff_order": 1, "lam": 10, "tol": 1e-2}),
        ("psalsa", {"k": 0.3, "p": 0.2}),
    ],
)
def test_options_mean_what_they_do_in_pybaselines(engine, rule, options):
    X = 50 * peaks()[0]
    fit = getattr(sx, rule)(X, engine=engine, **options)
    assert_close(fit.baseline, references.peer(rule, X, **options), 1e-7, X)
    history = getattr(pybaselines.Baseline(), rule)(X[0], **options)[1]["tol_history"]
    assert fit.n_iter[0] == len(history)


@pytest.mark.parametrize("rule", in_float32(RULES))
@pytest.mark.parametrize("factor", [2.0**-70, 2.0**70])
def test_units_do_not_matter_in_float32(engine, rule, factor):
    X, run = peaks()[0].astype("f4"), functools.partial(getattr(sx, rule), lam=1e3, engine=engine)
    assert_close(run(X * factor).baseline / factor, run(X).baseline, 1e-5, X)


@pytest.mark.parametrize("rule", in_float32(RULES))
def test_an_offset_does_not_hide_a_peak_in_float32(backend, rule):
    t = np.linspace(0, 1, 700)
    X = (65_000 + np.exp(-(((t - np.array([[0.5], [0.2]])) / 0.02) ** 2))).astype("f4")
    narrow = backend.run(getattr(sx, rule), X, dtype="float32")
    wide = getattr(sx, rule)(X.astype(float))
    assert_close(narrow.baseline, wide.baseline, 2 * np.spacing(X.max()))
    assert rule == "airpls" or (narrow.n_iter > 1).all()


@pytest.mark.parametrize("rule", ["asls", "arpls"])
def test_the_weights_are_those_of_the_last_solve(backend, rule):
    X = peaks(3)[0]
    fit = backend.run(getattr(sx, rule), X.T, lam=[1e2, 1e4], axis=0, return_weights=True)
    expected = [[references.reweighted(rule, x, lam, 2)[1] for x in X] for lam in (1e2, 1e4)]
    assert_close(fit.weights.mT, expected, 1e-7)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("max_iter", [0, 2, 50])
def test_the_weights_give_the_baseline_back_and_change_nothing(engine, rule, max_iter):
    X, exclude = peaks(40)[0], np.arange(90) % 17 == 0
    run = functools.partial(getattr(sx, rule), X, lam=1e3, max_iter=max_iter, engine=engine)
    fit, without = run(exclude=exclude, return_weights=True), run(exclude=exclude)
    assert without.weights is None
    assert not fit.weights[:, exclude].any()
    np.testing.assert_array_equal(fit.baseline, without.baseline)
    assert_close(sx.eilers(X, lam=1e3, weights=fit.weights).baseline, fit.baseline, 1e-11)


def test_the_raman_map_runs_with_its_missing_values():
    X = load("raman_map_chondro.csv.gz").X
    fit = sx.arpls(X, nan_policy="omit")
    assert np.isnan(X).sum() == np.isnan(fit.corrected).sum() == 42
    assert np.isfinite(fit.baseline).all()


@pytest.mark.parametrize("name", SETS)
def test_aspls_matches_pybaselines_until_its_solver_rounds_too_much(name):
    X = load(name).X
    X = X[np.isfinite(X).all(axis=1)][:: len(X) // 20]
    assert_close(sx.aspls(X, max_iter=4).baseline, references.peer("aspls", X, max_iter=4), 1e-6, X)
    x = X[0, :700]
    assert_close(sx.aspls(x, max_iter=10).baseline, references.aspls_exactly(x, 1e5, 10), 1e-6, x)


def test_aspls_matches_pybaselines_on_every_backend(backend):
    X, options = (
        peaks()[0],
        {"max_iter": 5, "asymmetric_coef": 2.0, "weights": np.linspace(1, 2, 90)},
    )
    fit = backend.run(sx.aspls, X, lam=[1e2, 1e4], return_weights=True, **options)
    expected = [references.peer("aspls", X, lam=lam, **options) for lam in (1e2, 1e4)]
    assert_close(fit.baseline, expected, 1e-7, X)
    assert_close(sx.eilers(X, lam=1e2, weights=fit.weights[0]).baseline, expected[0], 1e-7, X)


@pytest.mark.parametrize("dtype", ["float64", *slow("float32")])
def test_aspls_ends_as_near_the_truth_as_pybaselines(engine, dtype):
    data = sx.datasets.simulate(40, 300, peak_width=0.01)
    ours = sx.aspls(data.spectra.astype(dtype), lam=1e4, engine=engine)
    theirs = references.peer("aspls", data.spectra, lam=1e4)
    errors = [np.abs(z - data.baselines).mean() for z in (ours.baseline, theirs)]
    assert errors[0] < 1.1 * errors[1]
    assert ours.converged.mean() > 0.5


@pytest.mark.parametrize("rule", [*RULES, "aspls"])
def test_peaks_that_point_down_mirror_those_that_point_up(engine, rule):
    X, run = peaks()[0], functools.partial(getattr(sx, rule), lam=1e3, engine=engine)
    np.testing.assert_array_equal(run(-X, peaks="down").corrected, -run(X).corrected)


def test_transmittance_keeps_its_bands(backend):
    data = sx.datasets.simulate(3, 200, peak_width=0.01, shape="polynomial", noise=0.002)
    fit = backend.run(sx.arpls, 10 ** (-data.spectra / 4), lam=1e3, peaks="down")
    assert_close(fit.baseline, 10 ** (-data.baselines / 4), 0.01)


@pytest.mark.parametrize(
    "convert",
    [
        np.array,
        framework(lambda x: jax.numpy.asarray(x)),
        framework(functools.partial(tensor, requires_grad=True)),
    ],
)
def test_only_limits_that_the_user_set_are_worth_a_warning(engine, convert):
    X = convert(peaks(20, 60)[0])
    with pytest.warns(sx.BaselineWarning, match="20 of 20 fits did not converge within max_iter=3"):
        sx.arpls(X, lam=1e3, tol=0, max_iter=3, engine=engine)
    with warnings.catch_warnings():
        warnings.simplefilter("error", sx.BaselineWarning)
        assert not sx.arpls(X, lam=1, engine=engine).converged.all()


@pytest.mark.parametrize("name", [*RULES, "aspls"])
def test_each_methods_defaults_count_as_its_published_limits(name):
    assert not BASELINES[name].warns_if_unconverged({})


@pytest.mark.parametrize("name", slow(*REAL))
def test_real_sets_are_quiet_though_some_fits_run_out_of_passes(name):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit = sx.arpls(load(name).X, nan_policy="omit")
    assert not fit.converged.all()
