import functools
import itertools
import pickle

import numpy as np
import pytest

import spbc_xp as sx
from tests import crowded
from tests.noises import NOISES
from tests.optional import FRAMEWORK, SLOW, framework, jax, pybaselines, tensor
from tests.references import peaks, penalty, uneven
from tests.shared_data import path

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
    monkeypatch.setattr("spbc_xp._methods.lam.grid_scorer._VALUES_AT_ONCE", 100)
    found = sx.select_lam(x, "eilers", criterion=criterion).scores
    np.testing.assert_allclose(found, expected, rtol=1e-8)


def excess(X, truth, method):
    """The error at the chosen lam, over the least of the grid."""
    grid = 10 ** np.arange(2, 10.1, 0.5)
    errors = np.sqrt(((getattr(sx, method)(X, lam=grid).baseline - truth) ** 2).mean(axis=(1, 2)))
    return errors[grid == sx.select_lam(X, method, lam=grid).lam][0] / errors.min()


@pytest.mark.filterwarnings("ignore::spbc_xp.BaselineWarning")
@pytest.mark.parametrize("method", ["asls", "airpls", "arpls"])
def test_crowded_and_broad_bands_get_nearly_the_best_lam(method):
    cases = itertools.product(crowded.KINDS, crowded.SHAPES, [0.004, 0.02])
    found = [
        excess(*crowded.simulate(kind, 6, 800, shape=shape, noise=noise, seed=seed), method)
        for seed, (kind, shape, noise) in enumerate(cases)
    ]
    # Where no channel is free of bands, the spectra say little of their baseline.
    typical = np.exp(np.log(found).reshape(4, -1).mean(axis=1))
    assert (typical < [1.25, 1.25, 1.25, 2.5]).all()


@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_the_amide_band_of_cartilage_survives():
    spectra = sx.io.read(path("raman_map_chondro.csv.gz"))
    fit = sx.arpls(spectra.values, lam="auto", nan_policy="omit")
    assert np.nanmean(fit.corrected[:, (spectra.axis > 1220) & (spectra.axis < 1350)]) > 380


@pytest.mark.parametrize("method", ["asls", "arpls"])
def test_the_score_is_the_distance_from_auto(method):
    x, grid = sx.datasets.simulate(5, 300).spectra * np.arange(1, 6)[:, None], GRID[4:]
    gaps = getattr(sx, method)(x, lam=grid).baseline - sx.auto(x).baseline
    ratios = np.sqrt((gaps**2).mean(axis=(1, 2))) / sx.select_lam(x, method, lam=grid).scores
    np.testing.assert_allclose(ratios, ratios[0], rtol=1e-6)
    assert 0.3 < ratios[0] / np.ptp(x, axis=1).mean() < 1.2


def test_the_stiffest_of_the_nearest_is_chosen_and_another_dip_is_named(monkeypatch):
    x, grid = sx.datasets.simulate(4, 300).spectra, 10.0 ** np.arange(1, 8)
    curve = np.array([3, 1.01, 2, 1, 1.001, 2, 3])[:, None]
    monkeypatch.setattr(
        "spbc_xp._methods.lam.criteria.distance", lambda x, *rest: curve + 0 * x[:, 0]
    )
    choice = sx.select_lam(x, "asls", lam=grid)
    assert (choice.lam, choice.rival) == (1e5, 100)


def test_the_few_bright_pixels_of_an_empty_map_decide():
    rng, bright = np.random.default_rng(0), sx.datasets.simulate(30, 600, shape="hump")
    x, truth, rows = rng.normal(0, 0.01, (1000, 600)), np.zeros((1000, 600)), rng.choice(1000, 30)
    x[rows], truth[rows] = bright.spectra, bright.baselines
    assert excess(x, truth, "arpls") < 1.5


def test_a_lone_spectrum_in_a_blank_map_is_found():
    x = np.zeros((1000, 90))
    x[1] = X[0]
    assert sx.select_lam(x).lam == sx.select_lam(X[0]).lam


def test_a_long_spectrum_gets_a_stiff_enough_baseline():
    t = np.linspace(0, 1, 30_000)
    band = np.exp(-0.5 * ((t - 0.7) / 0.04) ** 2)
    fit = sx.arpls(t + band + np.random.default_rng(0).normal(0, 0.02, t.size), lam="auto")
    assert (fit.corrected @ band) / (band @ band) > 0.95


def test_real_tissue_keeps_its_amide_band():
    spectra = sx.io.read(path("fields/ftir_tissue.csv.gz"))
    amide = sx.arpls(spectra, lam="auto").corrected[:, np.abs(spectra.axis - 1655) < 15]
    assert np.median(amide.max(axis=1)) > 0.5


def test_each_spectrums_choice_is_pickled_and_never_taken_from_changed_spectra():
    x = sx.datasets.simulate(20, 200).spectra
    first, second = sx.select_lam(x), sx.select_lam(x)
    stored = pickle.dumps(first)
    assert len(stored) < x.nbytes / 10
    x *= 2
    assert np.array_equal(pickle.loads(stored).stiffness, first.stiffness)
    with pytest.raises(ValueError, match="X has changed"):
        second.stiffness.max()


@pytest.mark.parametrize("m", [1, 10])
@pytest.mark.parametrize("width", [0.006, 0.02])
@pytest.mark.parametrize("kind", NOISES)
def test_smoothing_allows_for_correlated_noise(kind, width, m):
    clean = sx.datasets.simulate(m, 1500, noise=0, peak_width=width, seed=m).spectra
    noise = NOISES[kind](np.random.default_rng(0).normal(size=clean.shape))
    x = clean + 0.03 * noise / noise.std()
    choice = sx.select_lam(x, "eilers")
    errors = np.sqrt(((sx.eilers(x, lam=choice.grid).baseline - clean) ** 2).mean(axis=(1, 2)))
    assert errors[choice.grid == choice.lam] < 1.5 * errors.min()
    assert choice.criterion == ("gcv" if kind == "white" else "cp")


@pytest.mark.filterwarnings("ignore:.*end of the grid")
def test_it_does_so_with_holes_and_unlike_spectra_on_every_backend(backend):
    rng, clean = np.random.default_rng(0), sx.datasets.simulate(4, 900, noise=0).spectra
    noise = np.array([[0.003], [0.01], [0.03], [0.2]]) * NOISES["blurred"](
        rng.normal(size=(4, 900))
    )
    x = np.where(rng.random(clean.shape) < 0.02, np.nan, clean + noise)
    options = {"lam": GRID, "nan_policy": "omit"}
    choice = sx.select_lam(backend.asarray(x), "eilers", **options)
    errors = np.sqrt(((sx.eilers(x, **options).baseline - clean) ** 2).mean(axis=2))
    own = np.abs(np.log(GRID / (choice.lam * choice.stiffness))).argmin(axis=1)
    assert choice.criterion == "cp"
    assert (errors[own, range(4)] < 1.5 * errors.min(axis=0)).all()


@pytest.mark.filterwarnings("ignore:.*end of the grid")
@pytest.mark.parametrize("m", [1, 10])
@pytest.mark.parametrize("criterion", ["gcv", "reml"])
def test_a_criterion_for_independent_noise_warns_of_any_other(m, criterion):
    clean = sx.datasets.simulate(m, 900, noise=0).spectra
    white = 0.02 * np.random.default_rng(0).normal(size=clean.shape)
    run = functools.partial(sx.select_lam, method="eilers", criterion=criterion, lam=GRID[::2])
    run(clean + white)
    for kind in ("interpolated", "smoothed"):
        with pytest.warns(sx.BaselineWarning, match="noise seems correlated"):
            run(clean + NOISES[kind](white))


@SLOW
@pytest.mark.filterwarnings("ignore::spbc_xp.BaselineWarning")
@pytest.mark.parametrize("method", ["asls", "arpls"])
def test_each_spectrum_can_have_its_own_choice(method):
    broad = sx.datasets.simulate(6, 800, shape="polynomial", peak_width=0.02)
    narrow, ripple = sx.datasets.simulate(6, 800, peak_width=0.002), np.sin(np.arange(800) / 27) / 3
    x, truth = (
        np.r_[broad.spectra, narrow.spectra + ripple],
        np.r_[broad.baselines, narrow.baselines + ripple],
    )
    cube, grid = np.moveaxis(x.reshape(2, 6, 800), -1, 1), 10.0 ** np.arange(1, 10)
    options = {"axis": 1, "stiffness": np.full(800, 10.0)}
    choice = sx.select_lam(cube, method, lam=grid, **options)
    assert choice.stiffness.shape == (2, 800, 6)
    assert choice.stiffness[0].min() > choice.stiffness[1].max()
    own = getattr(sx, method)(cube, lam=choice.lam, axis=1, stiffness=choice.stiffness).baseline
    shared = getattr(sx, method)(x, lam=grid).baseline
    error = np.abs(np.moveaxis(own, 1, -1).reshape(x.shape) - truth).mean()
    assert error < 0.6 * np.abs(shared - truth).mean(axis=(1, 2)).min()
    assert sx.select_lam(x, method, lam=grid).stiffness.shape == (12, 1)


@pytest.mark.filterwarnings("ignore::spbc_xp.BaselineWarning")
@pytest.mark.parametrize("convert", [np.array, framework(tensor)])
def test_auto_is_select_lam_and_then_the_fit(convert):
    options = {"exclude": np.arange(90) == 4, "positions": uneven(90), "breaks": [50], "p": 0.05}
    fit = sx.asls(convert(-X), lam="auto", peaks="down", **options)
    assert fit.lam == sx.select_lam(X, "asls", **options).lam
    assert fit.lam == sx.select_lam(-X, "asls", peaks="down", **options).lam
    np.testing.assert_array_equal(fit.baseline, -sx.asls(X, lam=fit.lam, **options).baseline)


@FRAMEWORK
def test_auto_is_refused_where_it_cannot_work():
    with pytest.raises(ValueError, match="call select_lam beforehand"):
        jax.jit(lambda x: sx.arpls(x, lam="auto"))(X)
    for call in (lambda: sx.eilers(X, lam="auto"), lambda: sx.nn.BaselineCorrection(lam="auto")):
        with pytest.raises(TypeError, match="see select_lam"):
            call()


def test_a_fit_holds_its_lam():
    grid = np.array([1e2, 1e3])
    fit = sx.asls(X, lam=grid)
    grid[0] = 5
    assert fit.lam.tolist() == [1e2, 1e3]
    assert (sx.eilers(X).lam, sx.spbcn(X, X[:, 0], lam=7).lam, sx.snip(X).lam) == (1e4, 7, None)


@FRAMEWORK
def test_lam_is_no_part_of_a_fits_pytree():
    either = jax.lax.cond(True, *(functools.partial(sx.eilers, lam=v) for v in (1.0, 9.0)), X)
    assert either.lam is None
