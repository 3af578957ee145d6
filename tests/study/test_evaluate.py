import numpy as np
import pandas as pd
import pytest
from scipy.signal import savgol_filter
from scipy.stats import rankdata
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA

import spbc_xp as sx
from spbc_xp._methods.stage import Channels, Stage
from spbc_xp._steps.step import Step
from spbc_xp._study import estimate, pls, splits
from spbc_xp._study.split_scorer import SplitScorer
from tests import references
from tests.data_sets import TALL, WIDE, load
from tests.optional import SLOW, slow
from tests.references import assert_close, uneven

pytestmark = pytest.mark.filterwarnings("ignore:.*dwarf")
DATA = sx.datasets.simulate(60, 80, peak_width=0.02, noise=0.05)
X, Y, A = DATA.spectra, DATA.analytes["a"], DATA.analytes["b"] + DATA.analytes["a"]
SMALL = {"n_splits": 3, "lam": [1e2, 1e4], "diff_order": 1, "max_components": 5}


def parts_for(m, count, groups=None):
    groups = np.arange(m) if groups is None else groups
    return splits.partition(groups, (0.45, 0.05, 0.5), count, np.random.default_rng(0))


def by_sklearn(x, y, training, count):
    return PLSRegression(count, scale=False).fit(x[training], y[training]).predict(x)


@pytest.mark.parametrize("name", [WIDE, TALL, *slow("cookie.csv", "tecator.csv")])
def test_pls_matches_scikit_learn(name):
    x, y = load(name).X, load(name).fat
    training = parts_for(len(y), 3) == 0
    expected = [[by_sklearn(x, y, rows, k) for k in range(1, 21)] for rows in training]
    for given in (x, pls.compressed(x)):
        assert_close(pls.predictions(given[None], y, training[None], 20)[0], expected, 1e-8, y)


def test_pls_stops_at_the_rank_of_the_spectra():
    x, training = X[:, :3] @ X[:3], np.arange(60) < 30
    found = pls.predictions(x[None], Y, training[None, None], 10)[0, 0]
    assert_close(found[9], by_sklearn(x, Y, training, 3), 1e-8)


def treated(method, lam, calibration):
    if method == "savgol":
        return savgol_filter(X, 15, 2, deriv=1)[:, 7:-7]
    if method == "emsc":
        design = np.c_[np.vander(np.arange(80.0), 3), X[calibration].mean(axis=0)]
        c = np.linalg.lstsq(design, X.T)[0].T
        return (X - c[:, :3] @ design[:, :3].T) / c[:, 3:]
    if method == "covariate":
        return np.c_[X, A * np.sqrt(X[calibration].var(axis=0).sum()) / A[calibration].std()]
    return (
        X
        - {
            "none": lambda: 0,
            "eilers": lambda: references.smooth(X, lam, 1),
            "airpls": lambda: references.peer("airpls", X, lam=lam, diff_order=1),
            "spbcn-full": lambda: references.algorithm_1(X, A, lam, 1),
            "spbci-full": lambda: references.algorithm_2(X, A, lam, 1),
        }[method]()
    )


def test_scores_match_the_protocol_written_out():
    methods = [
        "none",
        "savgol",
        "emsc",
        "covariate",
        "eilers",
        "airpls",
        "spbcn-full",
        "spbci-full",
    ]
    scores = sx.evaluate(X, Y, A, methods=methods, **SMALL).scores
    assert list(scores) == [
        "method",
        "diff_order",
        "lam",
        "split",
        "n_components",
        "mard",
        "r2",
        "rmse",
    ]
    assert len(scores) == 3 * (4 + 4 * 2)

    def errors(p, rows):
        e = p[rows] - Y[rows]
        return (
            100 * np.mean(np.abs(e / Y[rows])),
            np.corrcoef(p[rows], Y[rows])[0, 1] ** 2,
            np.sqrt(np.mean(e**2)),
        )

    for row in scores.itertuples():
        part = parts_for(60, 3)[row.split]
        fits = [
            by_sklearn(treated(row.method, row.lam, part == 0), Y, part == 0, k)
            for k in range(1, 6)
        ]
        mard, r2, _ = np.array([errors(p, part == 1) for p in fits]).T
        best = np.argmin(rankdata(mard) ** 2 + rankdata(-r2) ** 2)
        assert row.n_components == best + 1
        assert (row.mard, row.r2, row.rmse) == pytest.approx(
            errors(fits[best], part == 2), rel=1e-6
        )


def test_every_backend_gives_the_same_scores(backend):
    if backend.engine == "portable" or "jit" in backend.name:
        pytest.skip("the study has one engine, and is not traced")
    options = SMALL | {"n_splits": 2, "max_components": 2, "lam": 1e2, "methods": ["spbcn-partial"]}
    if backend.name != "jax":  # which compiles each operation anew for each shape
        options["methods"] += ["savgol", "emsc", "covariate", "spbci-full"]
    found = sx.evaluate(backend.asarray(X), Y, A, **options).scores
    pd.testing.assert_frame_equal(found, sx.evaluate(X, Y, A, **options).scores, rtol=1e-7)


def test_batching_does_not_change_the_scores(monkeypatch):
    expected = sx.evaluate(X, Y, A, **SMALL).scores
    monkeypatch.setattr(pls, "VALUES_AT_ONCE", 1)
    pd.testing.assert_frame_equal(sx.evaluate(X, Y, A, **SMALL).scores, expected, rtol=1e-7)


@pytest.mark.parametrize("method", ["spbcn-partial", "spbci-partial"])
def test_the_partial_scheme_never_sees_a_validation_analyte_or_target(method, monkeypatch):
    parts, seen, predict = parts_for(60, 1), [], pls.predictions
    monkeypatch.setattr(pls, "predictions", lambda *a: seen.append(predict(*a)) or seen[-1])
    for y, a in ((Y, A), np.where(parts[0] == 2, 1e3, [Y, A])):
        protocol = SplitScorer(Stage(X, Channels(), a[:, None]), y, parts, np.arange(60), 5, 0)
        protocol._unit = 1.0
        seen.append(protocol.scores([(Step(method),)], lambda _: None)[..., 0])
    for first, second in zip(seen[:3], seen[3:], strict=True):
        np.testing.assert_array_equal(first, second)


def test_the_estimator_fills_only_what_is_missing():
    lacking = np.arange(60) % 3 == 0
    found = sx.estimate_analytes(X, np.where(lacking, np.nan, A))
    np.testing.assert_array_equal(found[~lacking], A[~lacking])
    assert np.corrcoef(found[lacking], A[lacking])[0, 1] > 0.97
    assert estimate.fenced_mean(np.append(np.arange(24.0), 1e3)[:, None]) == [11.5]


def test_groups_stay_together():
    parts = parts_for(126, 50, np.repeat(np.arange(42), 3)).reshape(50, 42, 3)
    assert (parts == parts[..., :1]).all()
    assert np.bincount(parts[0].ravel()).tolist() == [57, 6, 63]
    assert np.bincount(parts_for(72, 1)[0]).tolist() == [32, 4, 36]


@pytest.mark.parametrize("analytes", [Y, 3 - 2 * Y, np.c_[A, A - Y], np.round(Y / 3, 5)])
def test_a_leaked_target_is_refused(analytes):
    with pytest.raises(ValueError, match=r"affine copy.*leak"):
        sx.evaluate(X, Y, analytes)


def test_a_gain_from_smoothing_is_not_credited_to_supervision():
    corn, methods = load("corn_m5.csv"), ["none", "eilers", "spbcn-full"]
    study = sx.evaluate(corn.X, corn.oil, corn.moisture, methods=methods, n_splits=50)
    words = " ".join(study.summary.split())
    assert "a clear gain" in words
    assert "Supervision does not clearly help" in words


def test_missing_targets_are_counted_and_zero_targets_are_flagged():
    y = np.where(np.arange(60) < 4, np.nan, np.maximum(Y - 0.5, 0))
    study = sx.evaluate(X, y, methods=["none"], **SMALL)
    assert study.n_dropped == 4
    assert "4 row(s) with a missing target" in " ".join(study.summary.split())
    assert "MARD is unreliable" in study.summary
    assert study.scores.mard.isna().all()
    assert np.isfinite(study.scores.rmse).all()


@pytest.mark.parametrize(
    ("analyte", "spbcn", "spbci", "covariate"),
    [
        ("fat", (7.0, 0.80), (6.8, 0.80), (7.0, 0.81)),
        ("water", (5.0, 0.92), (4.8, 0.92), (5.0, 0.93)),
        ("flour", (2.1, 0.98), (2.2, 0.98), (2.2, 0.98)),
    ],
)
def test_the_cookie_table_is_reproduced(cookie, analyte, spbcn, spbci, covariate):
    expected = {"none": (6.7, 0.81), "eilers": (6.9, 0.81), "airpls": (6.8, 0.80)}
    expected |= {"spbcn-full": spbcn, "spbci-full": spbci, "covariate": covariate}
    expected |= {"spbcn-partial": (7.1, 0.80)} if analyte == "water" else {}
    options = {"methods": list(expected), "lam": 1e4, "diff_order": 1}
    study = sx.evaluate(cookie.X, cookie.sucrose, getattr(cookie, analyte), **options)
    medians = study.scores.groupby("method")[["mard", "r2"]].median()
    for method, (mard, r2) in expected.items():
        assert medians.mard[method] == pytest.approx(mard, rel=0.12)
        assert medians.r2[method] == pytest.approx(r2, abs=0.03)
    words = " ".join(study.summary.split())
    assert "needs the analyte measured for every new sample" in words
    assert ("Supervision helps" in words) == (analyte != "fat")


@SLOW
@pytest.mark.filterwarnings("ignore")
def test_the_study_follows_positions_stiffness_and_breaks():
    data, rng = sx.datasets.simulate(30, 60, peak_width=0.02), np.random.default_rng(0)
    x, y, a, mixed = data.spectra, data.analytes["a"], data.analytes["b"], rng.permutation(60)
    settings = {"lam": 1e2, "diff_order": 2, "n_splits": 2, "max_components": 4}
    axis = {"positions": uneven(60), "stiffness": np.linspace(1, 9, 60), "breaks": [30]}
    shuffled = {key: axis[key][mixed] for key in ("positions", "stiffness")}
    scores = sx.evaluate(x, y, a, **settings, **axis).scores
    again = sx.evaluate(
        x[:, mixed], y, a, **settings, **shuffled, breaks=np.flatnonzero(mixed == 30)
    )
    assert_close(again.scores.rmse, scores.rmse, 1e-7)
    corrected = sx.spbcn(x, a, lam=1e2, diff_order=2, **axis).corrected
    expected = sx.evaluate(corrected, y, methods="none", **settings).scores.rmse
    assert_close(scores.rmse[scores.method == "spbcn-full"], expected, 1e-9)

    y, each = np.where(np.arange(30) == 4, np.nan, y), 10 ** rng.uniform(-2, 2, (30, 1))
    found = sx.evaluate(x, y, methods="asls", stiffness=each, **settings).scores.rmse
    corrected = sx.asls(x, lam=1e2, stiffness=each).corrected
    assert_close(found, sx.evaluate(corrected, y, methods="none", **settings).scores.rmse, 1e-9)
    with pytest.raises(ValueError, match="supervised methods take one for all"):
        sx.evaluate(x, y, a, stiffness=each)


def test_emsc_follows_the_positions_across_a_break():
    t = np.arange(80.0) + 50 * (np.arange(80) >= 40)
    found = sx.evaluate(X, Y, methods="emsc", positions=t, breaks=[40], **SMALL).scores
    expected = sx.evaluate(X, Y, methods=sx.sklearn.EMSC(positions=t), **SMALL).scores
    assert_close(found.rmse, expected.rmse, 1e-9)


def row_3(values, value):
    values = np.array(values, object if value is None else float)
    values[3] = value
    return values


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"X": X[0]}, r"X has shape \(80,\): pass a row for each sample"),
        ({"X": X[:, :2]}, "3 or more channels"),
        ({"X": X.T}, "X looks transposed"),
        ({"X": X[:, :10]}, 'leave "savgol" out'),
        ({"X": row_3(X, np.nan)}, r"X\[3, 0\] is nan. Drop"),
        ({"X": X[:4], "y": Y[:4]}, "4 samples .* at least 5"),
        ({"y": None}, "y is None"),
        ({"y": row_3(Y, np.inf)}, "y is infinite in row 3"),
        ({"y": Y * np.nan}, "y is missing for every spectrum"),
        ({"y": Y * 0}, "fewer than two different values"),
        ({"y": np.c_[Y, A]}, "one target at a time"),
        ({"y": ["low", "high"] * 30}, "y holds text"),
        ({"analytes": row_3(A, np.inf)}, "infinite .* row 3: .* set their target to NaN"),
        ({"analytes": row_3(A, np.nan)}, "missing.* row 3: .* set their target to NaN"),
        ({"analytes": X[:, :59]}, "59 columns or categories for 60 spectra"),
        ({"groups": np.arange(59)}, r"groups has shape \(59,\)"),
        ({"groups": row_3(np.arange(60), None)}, "groups is missing .* row 3"),
        ({"groups": np.arange(60) % 4}, "4 groups .* at least 5"),
        ({"fractions": (0.02, 0.08, 0.9)}, "raise the first of fractions"),
        ({"fractions": 0.5}, "three positive shares"),
        ({"methods": []}, "methods is empty"),
        ({"diff_order": []}, "diff_order is empty"),
        ({"diff_order": 3}, "got 3$"),
        ({"savgol": (15, 2)}, "three integers"),
        ({"options": {"shrink": 1.0}}, "give each method a dict"),
        ({"options": {"asls": {"axis": 0}}}, "put the channels of X last"),
    ],
)
def test_each_error_names_its_cause(change, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        sx.evaluate(**({"X": X, "y": Y} | change))


def test_an_option_that_the_study_overrides_is_refused():
    with pytest.raises(ValueError, match="pass lam to evaluate itself"):
        sx.evaluate(X, Y, methods=["eilers"], options={"eilers": {"lam": 5}}, **SMALL)


def test_nothing_in_a_row_without_a_target_matters():
    weights, kept = np.random.default_rng(0).random(X.shape), np.arange(60) != 3

    def scores(x, y, a, groups, weights):
        options = {"methods": ["eilers", "covariate"], "options": {"eilers": {"weights": weights}}}
        return sx.evaluate(x, y, a, groups=groups, **options, **SMALL).scores.rmse

    x, groups = np.ma.masked_invalid(row_3(X, np.nan)), row_3(np.arange(60) // 2, np.nan)
    found = scores(x, row_3(Y, np.nan), row_3(A, np.inf), groups, weights)
    assert_close(found, scores(X[kept], Y[kept], A[kept], groups[kept], weights[kept]), 1e-10)


def test_methods_without_a_penalty_are_tried_at_each_order_or_window():
    data = sx.datasets.simulate(30, 80, peak_width=0.02)
    x, y, few = data.spectra, data.analytes["a"], {"n_splits": 4, "max_components": 3}
    options = {"modpoly": {"poly_order": [1, 4]}, "rubberband": {"lam": 10.0}}
    methods = ["none", "modpoly", "mor", "rubberband"]
    study = sx.evaluate(-x, y, methods=methods, options=options, peaks="down", **few)
    for query, fit in {
        "poly_order == 4": sx.modpoly(x, poly_order=4),
        "method == 'mor'": sx.mor(x),
        "lam == 10": sx.rubberband(x, lam=10),
    }.items():
        expected = sx.evaluate(fit.corrected, y, methods=["none"], **few).scores.rmse
        np.testing.assert_allclose(study.scores.query(query).rmse, expected, rtol=1e-6)
    assert len(study.scores) == 5 * 4
    assert "modpoly (poly_order " in study.summary


def test_chains_functions_and_transformers_are_methods():
    few, parts = SMALL | {"max_components": 1}, parts_for(60, 3)
    methods = [
        "snv + eilers",
        (np.tanh, "eilers(lam=9)"),
        lambda x: x**2,
        lambda x: x**3,
        PCA(0.999),
    ]
    scores = sx.evaluate(X, Y, methods=methods, **few).scores
    treat = {
        "snv + eilers": lambda lam, _: (
            sx.eilers(sx.preprocess.snv(X), lam=lam, diff_order=1).corrected
        ),
        "tanh + eilers(lam=9)": lambda *_: sx.eilers(np.tanh(X), lam=9).corrected,
        "lambda": lambda *_: X**2,
        "lambda 2": lambda *_: X**3,
        "PCA": lambda _, rows: PCA(0.999).fit(X[rows]).transform(X),
    }
    assert scores.method.unique().tolist() == list(treat)
    assert len(scores) == 3 * 6
    for row in scores.itertuples():
        part = parts[row.split]
        misses = by_sklearn(treat[row.method](row.lam, part == 0), Y, part == 0, 1) - Y
        assert row.rmse == pytest.approx(np.sqrt(np.mean(misses[part == 2] ** 2)), rel=1e-7)


@pytest.mark.parametrize(
    ("settings", "treatment"),
    [
        (
            {"methods": ["savgol"], "savgol": (8, 2, 0)},
            "savgol(window_length=8, polyorder=2, deriv=0)",
        ),
        ({"methods": "spbci-full", "analytes": A, "lam": 9}, "spbci-full(lam=9, diff_order=1)"),
        ({"methods": {"mine": (np.tanh, "snv")}, "groups": np.arange(60) // 2}, "tanh + snv"),
        (
            {"methods": "poly", "options": {"poly": {"poly_order": [3], "weights": X[0] ** 2}}}
            | {"positions": uneven(80), "breaks": [40]},
            "poly(poly_order=3)",
        ),
        (
            {"methods": "eilers(lam=1e3)", "options": {"eilers": {"stiffness": 1 + X[0] ** 2}}},
            "eilers(lam=1e3)",
        ),
        (
            {"methods": "asls", "lam": 1e3, "peaks": "down", "stiffness": np.linspace(1, 2, 80)},
            "asls(lam=1e3, diff_order=1, peaks='down')",
        ),
    ],
)
def test_the_printed_call_deploys_the_winner(settings, treatment):
    call = sx.evaluate(X, Y, **SMALL | settings).summary.splitlines()[-1]
    for name in settings.keys() & {
        "analytes",
        "groups",
        "positions",
        "breaks",
        "options",
        "stiffness",
    }:
        assert name in call
    assert eval(call, {"sx": sx, "X": X, "y": Y, **settings}).weights.treatment.tolist() == [
        treatment
    ]


def test_shuffled_targets_are_no_better_than_the_mean():
    summary = sx.evaluate(X, np.random.default_rng(0).permutation(Y), **SMALL).summary
    assert "no better than the mean" in " ".join(summary.split())
    assert "calibrate" not in summary


def test_spectra_without_bands_do_not_end_the_study():
    study = sx.evaluate(np.outer(Y, np.arange(30.0)), Y, groups=range(60), **SMALL)
    assert "Warning from emsc: the mean spectrum has no bands" in study.summary
