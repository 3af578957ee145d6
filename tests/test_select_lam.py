import itertools

import numpy as np
import pytest
from optional import pybaselines
from references import peaks, penalty, uneven

import spbc_xp as sx

GRID = 10.0 ** np.arange(-3, 7)
X = peaks()[0]


def dense_score(x, h, lam, order, criterion, **axis):
    matrix, count = np.diag(h) + lam * penalty(len(x), order, **axis), np.count_nonzero(h)
    order *= 1 + len(axis.get("breaks", ()))
    z = np.linalg.solve(matrix, h * x)
    if criterion == "gcv":
        return (
            count * h @ (x - z) ** 2 / (count - np.trace(np.linalg.solve(matrix, np.diag(h)))) ** 2
        )
    logs = np.linalg.slogdet(matrix)[1] - (len(x) - order) * np.log(lam)
    return (count - order) * np.log(h @ (x * (x - z))) + logs


@pytest.mark.parametrize("criterion", ["gcv", "reml"])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.filterwarnings("ignore:the best lam")
def test_curves_match_dense_formulas(criterion, order, weighted):
    h = np.random.default_rng(0).choice([0, 0.5, 2], X.shape) if weighted else np.ones(X.shape)
    options = {"criterion": criterion, "diff_order": order, "weights": h if weighted else None}
    choice = sx.select_lam(X, sx.eilers, lam=GRID[::-1], **options)
    expected = np.array(
        [
            [dense_score(*row, lam, order, criterion) for row in zip(X, h, strict=True)]
            for lam in GRID
        ]
    ).mean(axis=1)
    if criterion == "reml":  # defined up to a constant
        expected += choice.scores[0] - expected[0]
    np.testing.assert_allclose(choice.scores, expected, rtol=1e-5)
    assert choice.lam == GRID[expected.argmin()]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("method", ["asls", "airpls", "arpls"])
def test_no_worse_than_pybaselines_on_simulated_spectra(method):
    shapes, grid, ours, theirs, best = (
        ["waves", "polynomial", "exponential", "hump"],
        10.0 ** np.arange(2, 9),
        [],
        [],
        [],
    )
    for seed, (shape, width, noise, n) in enumerate(
        itertools.product(shapes, [0.003, 0.012], [0.005, 0.04], [400, 1500])
    ):
        data = sx.datasets.simulate(3, n, shape=shape, peak_width=width, noise=noise, seed=seed)
        errors = np.sqrt(
            ((getattr(sx, method)(data.spectra, lam=grid).baseline - data.baselines) ** 2).mean(
                (1, 2)
            )
        )
        peer = [
            pybaselines.Baseline().optimize_extended_range(x, method=method)[0]
            for x in data.spectra
        ]
        ours.append(errors[grid == sx.select_lam(data.spectra, method, lam=grid).lam][0])
        theirs.append(np.sqrt(((peer - data.baselines) ** 2).mean()))
        best.append(errors.min())
    assert np.mean(ours) <= np.mean(theirs)
    assert np.mean(np.divide(ours, best)) <= np.mean(np.divide(theirs, best))


@pytest.mark.filterwarnings("ignore:the best lam")
@pytest.mark.parametrize("method", ["eilers", "asls"])
def test_every_backend_chooses_alike(backend, method):
    options = {"lam": GRID[2:], "exclude": np.arange(90) == 4}
    choice = sx.select_lam(backend.asarray(X), method, **options)
    np.testing.assert_allclose(choice.scores, sx.select_lam(X, method, **options).scores, rtol=1e-5)


def test_excluded_values_and_dead_pixels_have_no_say():
    exclude = np.abs(np.arange(90) - 40) < 6
    expected = sx.select_lam(X, exclude=exclude).scores
    spoilt = np.vstack([np.where(exclude, -1e9, X), np.full(90, 3.0)])
    np.testing.assert_allclose(sx.select_lam(spoilt.T, axis=0, exclude=exclude).scores, expected)


def test_a_choice_at_the_edge_warns_and_bad_settings_raise():
    with pytest.warns(sx.BaselineWarning, match="end of the grid"):
        sx.select_lam(X, "eilers", lam=[1e8, 1e9])
    with pytest.raises(ValueError, match="let evaluate choose"):
        sx.select_lam(X, sx.spbcn)
    with pytest.raises(ValueError, match="criterion must be"):
        sx.select_lam(X, "asls", criterion="gcv")
    with pytest.raises(ValueError, match="at least two"):
        sx.select_lam(X, lam=10)


@pytest.mark.parametrize("criterion", ["gcv", "reml"])
@pytest.mark.filterwarnings("ignore:the best lam")
def test_curves_on_an_uneven_shuffled_axis_match_dense_formulas(criterion):
    rng, axis = np.random.default_rng(0), {"positions": uneven(90), "breaks": [40]}
    stiffness, mixed = rng.uniform(0.2, 5, X.shape), rng.permutation(90)
    options = {"positions": uneven(90)[mixed], "breaks": np.flatnonzero(mixed == 40)}
    choice = sx.select_lam(
        X[:, mixed],
        "eilers",
        lam=GRID,
        criterion=criterion,
        stiffness=stiffness[:, mixed],
        **options,
    )
    rows = list(zip(X, stiffness, strict=True))
    expected = np.mean(
        [
            [dense_score(x, np.ones(90), lam, 2, criterion, stiffness=s, **axis) for x, s in rows]
            for lam in GRID
        ],
        axis=1,
    )
    if criterion == "reml":
        expected += choice.scores[0] - expected[0]
    np.testing.assert_allclose(choice.scores, expected, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_the_baseline_criterion_is_not_misled_by_a_stitch_or_a_step():
    data, grid = sx.datasets.simulate(24, 900, seed=5), 10.0 ** np.arange(1, 10)
    kept = np.random.default_rng(0).permutation(np.r_[0:350, 500:900])
    x, truth = (v[:, kept] + 3 * (kept >= 700) for v in (data.spectra, data.baselines))
    axis = {"positions": kept, "breaks": np.flatnonzero(kept == 700)}
    errors = np.sqrt(((sx.arpls(x, lam=grid, **axis).baseline - truth) ** 2).mean(axis=(1, 2)))
    choice = sx.select_lam(x, lam=grid, **axis)
    assert errors[grid == choice.lam] < 1.5 * errors.min()
    assert (
        sx.select_lam(x, lam=grid, stiffness=np.full((24, 1), 100), **axis).lam == choice.lam / 100
    )


@pytest.mark.filterwarnings("ignore:.*end of the grid")
@pytest.mark.parametrize("criterion", ["gcv", "reml"])
def test_scoring_one_lam_at_a_time_changes_no_score(criterion, monkeypatch):
    x = np.r_[sx.datasets.simulate(3, 200).spectra, np.zeros((1, 200))]
    expected = sx.select_lam(x, "eilers", criterion=criterion).scores
    monkeypatch.setattr("spbc_xp._study.select._VALUES_AT_ONCE", 100)
    found = sx.select_lam(x, "eilers", criterion=criterion).scores
    np.testing.assert_allclose(found, expected, rtol=1e-8)
