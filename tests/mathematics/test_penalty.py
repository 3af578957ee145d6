"""positions, stiffness and breaks, against dense and extended-precision solves."""

import functools

import numpy as np
import pytest

import spbc_xp as sx
from spbc_xp._base.arrays import to_numpy
from spbc_xp._engines.portable import scan
from tests import references
from tests.catalogue import METHODS, SUPERVISED, defaults
from tests.optional import FRAMEWORK, SLOW, jax, strict, torch
from tests.references import assert_close, peaks, uneven

pytestmark = pytest.mark.filterwarnings("ignore:.*did not converge", "ignore:.*dwarf")
X, A = peaks(8, 60)
T, SIGMA = uneven(60), np.exp(2 * np.sin(np.arange(60) / 7))
AXIS = {"positions": T, "stiffness": SIGMA, "breaks": [22]}
SHUFFLE = np.random.default_rng(0).permutation(60)
SHUFFLED = {
    "positions": T[SHUFFLE],
    "stiffness": SIGMA[SHUFFLE],
    "breaks": np.where(SHUFFLE == 22)[0],
}
LAMS = [1e-2, 1e2, 1e6, 1e10, 1e14]
EXACT = {"float64": 1e-10, "float32": 1e-4}


def call(name, x, **options):
    if "stiffness" not in defaults(name):
        options = {key: value for key, value in options.items() if key not in ("lam", "stiffness")}
    if name == "aspls":
        options["max_iter"] = 4  # later passes magnify rounding
    return METHODS[name](x, *[A] * (name in SUPERVISED), **options)


@functools.cache
def hard_case(order, n=700):
    i, x = np.arange(n), peaks(1, n)[0][0] + 20
    positions = uneven(n) + 500 * (i > 100) - (i > 300) * (np.diff(uneven(n))[300] - 1e-6)
    axis = {"positions": positions, "stiffness": 10 ** (2 * np.sin(i / 90))}
    weights = np.array([i >= 0, np.where(np.sin(i / 30) > 0, 0.001, 0.999), abs(i - 400) > 100])
    exact = [[references.smooth_exactly(x, h, v, order, **axis) for h in weights] for v in LAMS]
    return np.tile(x, (3, 1)), weights, axis, np.array(exact)


@pytest.mark.parametrize("order", [1, 2])
def test_matches_extended_precision(backend, dtype, order):
    x, weights, axis, exact = hard_case(order)
    run = functools.partial(backend.run, sx.eilers, x, lam=LAMS, diff_order=order, dtype=dtype)
    assert_close(run(weights=weights, **axis).baseline, exact, EXACT[dtype], x)
    assert_close(run(**axis).baseline[:, 0], exact[:, 0], EXACT[dtype], x)


@pytest.mark.parametrize("copies", [1, 20])
def test_float32_is_right_on_a_device_without_float64(copies):
    x, weights, axis, exact = hard_case(2)
    there = strict.asarray(
        np.tile(x, (copies, 1)), dtype=strict.float32, device=strict.Device("no_float64")
    )
    z = sx.eilers(there, lam=LAMS, weights=np.tile(weights, (copies, 1)), **axis).baseline
    assert_close(to_numpy(z)[:, :3], exact, 1e-4, x)


@pytest.mark.parametrize("seed", range(24))
def test_random_problems_match_a_dense_solve(engine, seed):
    rng = np.random.default_rng(seed)
    order, m, n = 1 + seed % 2, rng.choice([1, 5, 37, 170]), rng.integers(12, 70)
    x, lam, weights = rng.normal(size=(m, n)), 10 ** rng.uniform(-1, 4), rng.uniform(0.1, 3, (m, n))
    shape = [(), (n,), (m, 1), (m, n)][seed // 2 % 4]
    stiffness = 10 ** rng.uniform(-1, 1, shape)
    axis = {"breaks": [[], [3], [4, n - 3]][seed % 3]}
    axis["positions"] = (
        rng.uniform(0.3, 3, n).cumsum() * rng.choice([-7, 1e-3]) if seed % 5 else None
    )
    for h in (None, weights[0], weights):
        fit = sx.eilers(
            x, lam=lam, diff_order=order, weights=h, stiffness=stiffness, engine=engine, **axis
        )
        for row in {0, m // 2, m - 1}:
            own = np.broadcast_to(1.0 if h is None else h, x.shape)[row]
            sigma = np.broadcast_to(stiffness, x.shape)[row]
            expected = references.smooth(x[row], lam, order, own, stiffness=sigma, **axis)
            assert_close(fit.baseline[row], expected, 1e-8)


@pytest.mark.parametrize(("rule", "order"), [("asls", 1), ("arpls", 2)])
def test_reweighting_matches_a_dense_loop(backend, rule, order):
    options = {"lam": 1e2, "diff_order": order, "return_weights": True}
    fit = backend.run(getattr(sx, rule), X[:, SHUFFLE], **options, **SHUFFLED)
    z, weights = zip(*(references.reweighted(rule, x, 1e2, order, **AXIS) for x in X), strict=True)
    assert_close(fit.baseline, np.array(z)[:, SHUFFLE], 1e-9)
    assert_close(fit.weights, np.array(weights)[:, SHUFFLE], 1e-7)


@pytest.mark.parametrize("shape", [(45, 1), (45, 60)])
def test_each_spectrum_can_have_its_own_stiffness(engine, shape):
    x, stiffness = peaks(45, 60)[0], 10 ** np.random.default_rng(0).uniform(-2, 2, shape)
    fit = sx.arpls(x.T, lam=[1e1, 1e3], axis=0, stiffness=stiffness.T, positions=T, engine=engine)
    for row in (0, 17, 44):
        alone = references.reweighted(
            "arpls", x[row], 1e3, 2, positions=T, stiffness=stiffness[row]
        )
        assert_close(fit.baseline[1, :, row], alone[0], 1e-8)


@pytest.mark.parametrize("order", [1, 2])
def test_the_supervised_methods_match_the_papers_loops(backend, order):
    analytes = np.random.default_rng(0).normal(size=(8, 5)) + A[:, None]
    cases = [
        (sx.spbcn, references.algorithm_1, A, {}),
        (sx.spbci, references.algorithm_2, A, {}),
        (sx.spbci, references.algorithm_2, analytes, {"ridge": 0.05}),
    ]
    for method, reference, a, options in cases:
        fit = backend.run(
            method, X[:, SHUFFLE], a, lam=30.0, diff_order=order, **options, **SHUFFLED
        )
        expected = reference(X, a, 30.0, order, **options, **AXIS)
        assert_close(fit.baseline, expected[:, SHUFFLE], 1e-8, expected)


def test_the_supervised_loops_follow_the_axis(engine):
    options = {"lam": 30.0, "engine": engine, **AXIS}
    looped = sx.spbcn(X, A, solver="als", **options).baseline
    assert_close(looped, references.algorithm_1(X, A, 30.0, 1, **AXIS), 1e-10)
    shrunk = sx.spbci(X, A, shrink=1.0, max_iter=3, tol=0, **options).baseline
    assert_close(shrunk, references.algorithm_2(X, A, 30.0, 1, shrink=1.0, passes=3, **AXIS), 1e-8)


@SLOW
@pytest.mark.parametrize("name", METHODS)
def test_the_order_and_the_unit_of_the_axis_do_not_matter(engine, name):
    exclude = np.arange(60) % 13 == 0
    expected = call(name, X, lam=1e2, exclude=exclude, **AXIS).baseline
    flipped = {"positions": 1e-9 * T[::-1], "stiffness": SIGMA[::-1], "breaks": [60 - 22]}
    within = np.r_[np.arange(22)[::-1], 22 + np.random.default_rng(0).permutation(38)]
    by_piece = {"positions": T[within], "stiffness": SIGMA[within], "breaks": 22}
    for order, axis in ((np.arange(60)[::-1], flipped), (SHUFFLE, SHUFFLED), (within, by_piece)):
        fit = call(name, X[:, order], lam=1e2, exclude=exclude[order], engine=engine, **axis)
        assert_close(fit.baseline, expected[:, order], 1e-7, X)


@pytest.mark.parametrize("order", [1, 2])
def test_repeated_positions_share_a_value(backend, order):
    which = np.sort(np.r_[np.arange(40), 0, 7, 7, 39, np.arange(16) + 20])[SHUFFLE]
    counts = np.bincount(which)
    means = np.array([np.bincount(which, x) for x in X]) / counts
    expected = references.smooth(means, 30.0, order, counts, positions=T[:40])
    fit = backend.run(sx.eilers, X, lam=30.0, diff_order=order, positions=T[which])
    assert_close(fit.baseline, expected[:, which], 1e-10)


@pytest.mark.parametrize("name", METHODS)
def test_an_even_axis_changes_nothing(engine, name):
    expected = call(name, X, engine=engine).baseline
    for positions in (np.linspace(4000, 400.1, 60), np.linspace(0.1, 9, 60, dtype="f4"), range(60)):
        np.testing.assert_array_equal(
            call(name, X, positions=positions, engine=engine).baseline, expected
        )


def test_an_even_axis_keeps_the_closed_form(monkeypatch):
    monkeypatch.delattr(scan, "solve")
    fit = sx.eilers(X[:, SHUFFLE], positions=0.1 * SHUFFLE, engine="portable")
    assert_close(fit.baseline, references.smooth(X, 1e4, 2)[:, SHUFFLE], 1e-10)


def test_a_stitch_or_a_step_leaves_no_false_peak():
    t = np.r_[0:300, 500:800].astype(float)
    curve, step = 5 + 0.01 * t, 1.0 * (np.arange(600) >= 300)
    assert abs(sx.asls(curve).corrected).max() > 0.5
    assert abs(sx.asls(curve, positions=t).corrected).max() < 1e-9
    assert abs(sx.asls(curve + step, positions=t, breaks=[300]).corrected).max() < 1e-9


def test_overlapping_detectors_keep_their_own_baselines(engine):
    positions = np.r_[0:30, 25:55]
    pieces = [references.smooth(x, 1e2, 2) for x in (X[:, :30], X[:, 30:])]
    fit = sx.eilers(X, lam=1e2, positions=positions, breaks=[30], engine=engine)
    assert_close(fit.baseline, np.hstack(pieces), 1e-10)


@pytest.mark.parametrize("name", ["eilers", "asls", "spbcn"])
def test_a_bad_value_is_found_in_any_piece(engine, name):
    x = np.where(np.arange(60) == 50, np.nan, X)
    with pytest.raises(ValueError, match=r"X\[0, 50\] is nan"):
        call(name, x, breaks=[20], engine=engine)


@pytest.mark.parametrize("name", ["eilers", "arpls"])
def test_a_piece_without_channels_is_reported(engine, name):
    exclude = (np.arange(60) > 40) & (np.arange(8) == 2)[:, None]
    with pytest.warns(sx.BaselineWarning, match="1 of 8 spectra have a NaN baseline"):
        fit = call(name, X, lam=1e2, breaks=[40], exclude=exclude, engine=engine)
    assert np.isnan(fit.baseline).any(axis=1).tolist() == (np.arange(8) == 2).tolist()
    with pytest.raises(ValueError, match="in a piece between breaks"):
        call(name, X, breaks=[40], exclude=exclude[2])


@FRAMEWORK
@pytest.mark.parametrize("transform", ["jit", "compile", "vmap"])
def test_positions_may_be_traced(transform):
    def run(x, positions, breaks=None):
        return sx.asls(x, lam=1e2, positions=positions, breaks=breaks).baseline

    def traced(x, positions, breaks=None):
        bound = functools.partial(run, breaks=breaks)
        if transform == "jit":
            return jax.jit(bound)(x, positions)
        x, positions = torch.tensor(x.copy()), torch.tensor(positions.copy())
        if transform == "vmap":
            return torch.func.vmap(bound, (None, 0))(x, torch.stack([positions**2, positions]))[1]
        torch.compiler.reset()
        return torch.compile(bound, fullgraph=True, backend="aot_eager")(x, positions)

    for inputs in ((X[:, SHUFFLE], T[SHUFFLE]), (X[:, ::-1], T[::-1], [20])):
        assert_close(traced(*inputs), run(*inputs), 1e-10)
    for inputs in ((X, np.r_[np.nan, T[1:]]), (X, T[SHUFFLE], [20])):
        assert np.isnan(np.asarray(traced(*inputs))).all()


@FRAMEWORK
@pytest.mark.parametrize("name", ["eilers", "arpls", "spbcn", "spbci"])
def test_positions_take_no_gradient(name):
    with pytest.raises((ValueError, TypeError), match="positions requires a gradient"):
        call(name, X, positions=torch.tensor(T, requires_grad=True))


@pytest.mark.parametrize("name", ["eilers", "arpls", "spbcn", "spbci"])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"positions": T[1:]}, r"positions has shape \(59,\)"),
        ({"positions": np.tile(T, (8, 1))}, "positions has shape"),
        ({"positions": np.r_[T[1:], np.nan]}, r"positions\[59\] is nan"),
        ({"positions": np.ma.array(T, mask=T[3] == T)}, r"positions\[3\] is nan"),
        ({"positions": np.ones(60)}, "positions has only 1 different"),
        ({"positions": T.astype(str)}, "positions holds text"),
        ({"stiffness": np.ones(8)}, r"stiffness has shape \(8,\).*shape \(8, 1\)"),
        ({"stiffness": np.arange(60)}, r"above 0, but stiffness\[0\] is 0"),
        ({"stiffness": -1}, "stiffness is -1"),
        ({"stiffness": np.full(60, np.inf)}, "stiffness must be finite"),
        ({"stiffness": np.full(60, np.nan)}, "stiffness must be finite"),
        ({"stiffness": np.ma.array(SIGMA, mask=T[3] == T)}, r"stiffness\[3\] is nan"),
        ({"breaks": [1]}, "breaks leaves a piece of 1"),
        ({"breaks": [0]}, "breaks leaves a piece of 0"),
        ({"breaks": [20, 20]}, "breaks leaves a piece of 0"),
        ({"breaks": [59], "positions": T}, "breaks leaves a piece of 1"),
        ({"breaks": [60]}, "breaks has 60"),
        ({"breaks": [-5]}, "breaks has -5"),
        ({"breaks": [20.5]}, "breaks must be plain integers"),
        ({"breaks": [np.nan]}, "breaks must be plain integers"),
        ({"breaks": np.arange(60) == 20}, "breaks must be plain integers"),
    ],
)
def test_the_error_names_the_argument(name, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(name, X, **options)


@pytest.mark.parametrize("name", SUPERVISED)
def test_the_supervised_methods_take_one_stiffness(name):
    with pytest.raises(ValueError, match="one stiffness for all"):
        call(name, X, stiffness=np.ones((8, 1)))
    assert_close(call(name, X, lam=5, stiffness=2).baseline, call(name, X, lam=10).baseline, 1e-10)


def test_airpls_stops_a_piece_that_has_one_point_left_below_it(engine):
    x = sx.datasets.simulate(30, 60, peak_width=0.02).spectra
    fit = sx.airpls(x, lam=1e2, tol=0, breaks=[5, 30], return_weights=True, engine=engine)
    assert fit.converged.all()
    for row, z, h in zip(x, fit.baseline, fit.weights, strict=True):
        assert_close(z, references.smooth(row, 1e2, 2, h, breaks=[5, 30]), 1e-8)
    # The short piece runs out of points first, and must not stop the others.
    assert (np.count_nonzero(fit.weights[:, 5:], axis=1) < 10).all()


@pytest.mark.parametrize("lam", [1e3, 1e6])
def test_rounding_does_not_steer_airpls_in_a_piece_with_two_points_left(lam):
    x = sx.datasets.simulate(200, 100, peak_width=0.02).spectra
    expected = sx.airpls(x, lam=lam, breaks=[10, 40]).baseline
    assert_close(sx.airpls(x, lam=lam, breaks=[10, 40], engine="portable").baseline, expected, 1e-8)
    assert_close(sx.airpls(x[:, ::-1], lam=lam, breaks=[60, 90]).baseline[:, ::-1], expected, 1e-8)


def test_airpls_counts_a_repeated_position_as_one_point(engine):
    options = {"tol": 0, "engine": engine}
    twice = sx.airpls(np.repeat(X, 2, axis=1), lam=1e2, positions=np.repeat(T, 2), **options)
    assert twice.converged.all()
    assert (np.count_nonzero(twice.corrected < -1e-9, axis=1) <= 2).all()
