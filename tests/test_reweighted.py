import functools

import numpy as np
import pybaselines
import pytest
import references
from references import assert_close, peaks
from shared_data import load

import spbc_xp as sx

pytestmark = pytest.mark.filterwarnings("ignore:.*did not converge", "ignore:almost all baseline")
RULES = ["asls", "airpls", "arpls", "iarpls", "lsrpls", "psalsa"]
SETS = [
    "cookie.csv",
    "tecator.csv",
    "corn_m5.csv",
    "milk_nir_leuven.csv.gz",
    "raman_fishoil.csv.gz",
    "raman_map_chondro.csv.gz",
]


def exact_solve(system, weights, rhs, **options):
    return references.smooth_exactly(rhs / np.maximum(weights, 1e-300), weights, 1e5, 2)


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("rule", RULES)
def test_matches_pybaselines_on_real_spectra(rule, name, monkeypatch):
    X = load(name).X
    if (rule, name) == ("iarpls", "milk_nir_leuven.csv.gz"):
        # Here pybaselines' own solvers differ by 5e-6, so its loop gets an exact solve.
        X = X[::150]
        monkeypatch.setattr(pybaselines._banded_utils.PenalizedSystem, "solve", exact_solve)
        monkeypatch.setattr(
            pybaselines._banded_utils.PenalizedSystem, "add_diagonal", lambda _, h: h
        )
    X = X[np.isfinite(X).all(axis=1)][:: max(1, len(X) // 60)]
    assert_close(getattr(sx, rule)(X).baseline, references.peer(rule, X), 1e-6, X)


@pytest.mark.parametrize("rule", RULES)
def test_sweeps_match_pybaselines_on_every_backend(backend, rule):
    X = peaks()[0]
    fit = backend.run(getattr(sx, rule), X, lam=[1e2, 1e4])
    assert_close(fit.baseline, [references.peer(rule, X, lam=lam) for lam in (1e2, 1e4)], 1e-7, X)
    assert fit.n_iter.shape == fit.converged.shape == (2, 6)


@pytest.mark.parametrize("rule", RULES)
def test_float32_follows_float64(engine, cookie, rule):
    X = cookie.X[:12]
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


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("factor", [2.0**-70, 2.0**70])
def test_units_do_not_matter_in_float32(engine, rule, factor):
    X, run = peaks()[0].astype("f4"), functools.partial(getattr(sx, rule), lam=1e3, engine=engine)
    assert_close(run(X * factor).baseline / factor, run(X).baseline, 1e-5, X)


def test_the_raman_map_runs_with_its_missing_values():
    X = load("raman_map_chondro.csv.gz").X
    fit = sx.arpls(X, nan_policy="omit")
    assert np.isnan(X).sum() == np.isnan(fit.corrected).sum() == 42
    assert np.isfinite(fit.baseline).all()
