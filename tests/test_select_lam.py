import itertools

import numpy as np
import pybaselines
import pytest
from references import peaks, penalty

import spbc_xp as sx

GRID = 10.0 ** np.arange(-3, 7)
X = peaks()[0]


def dense_score(x, h, lam, order, criterion):
    matrix, count = np.diag(h) + lam * penalty(len(x), order), np.count_nonzero(h)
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
