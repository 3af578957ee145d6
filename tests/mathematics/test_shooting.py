"""The CPU's solve by segmented shooting, and the coarse start of AsLS."""

import numpy as np
import pytest

import spbc_xp as sx
from spbc_xp._engines.cpu import engine as cpu
from spbc_xp._engines.portable import engine as portable
from spbc_xp._mathematics.problem import Penalty, RightHandSide, System, flexibility
from tests.optional import pybaselines
from tests.references import assert_close, peaks, peer, smooth_exactly, uneven

pytestmark = pytest.mark.filterwarnings("ignore:.*did not converge")

TOLERANCES = {"float64": 1e-10, "float32": 1e-4}
WEIGHTS = {
    "asls": lambda rng, i: np.where(rng.random(i.size) < 0.03, 0.99, 0.01),
    "sparse": lambda rng, i: 1.0 * (rng.permutation(i) < 12),
    "decades": lambda rng, i: 10 ** rng.uniform(-6, 6, i.size),
    "waves": lambda rng, i: 10 ** (6 * np.sin(i / rng.uniform(5, 300) + rng.uniform(0, 6))),
    "anchor": lambda rng, i: np.where(i == rng.choice(i), 10 ** rng.uniform(3, 12), 1),
    "anchor at a stop": lambda rng, i: np.where(i == 255, 10 ** rng.uniform(3, 12), 1),
    "gap": lambda rng, i: 1.0 * (np.abs(i - i.size / 2) > rng.uniform(0, 250)),
    "ends": lambda rng, i: 1.0 * (i > rng.uniform(0, 200)) * (i < i.size - rng.uniform(0, 200)),
    "huddle": lambda rng, i: 1.0 * (np.abs(i - rng.uniform(20, i.size - 20)) < 20),
}
AXES = {
    "even": lambda rng, n: {},
    "stitched": lambda rng, n: {
        "positions": uneven(n, rng.integers(99)) + 900 * (np.arange(n) > 99)
    },
    "hinged": lambda rng, n: {"stiffness": np.where(rng.random(n) < 0.01, 2.0**-20, 1)},
    "broken": lambda rng, n: {"breaks": [n // 2 + 1]},
}


def problem(kind, axis, dtype, seed):
    """Eight spectra, each with weights and a lam of its own, in numbers that float32 holds."""
    rng = np.random.default_rng([seed, list(WEIGHTS).index(kind)])
    n = int(rng.integers(600, 800))
    H = np.array([WEIGHTS[kind](rng, np.arange(n)) for _ in range(8)])
    if axis == "broken":
        H[:, [0, n // 4, n // 2, n // 2 + 1, 3 * n // 4, -1]] += 1
    lams = 10 ** (np.arange(-2, 14, 2) + rng.uniform(0, 2, 8))
    X, H, lams = (v.astype("f4").astype(dtype) for v in (peaks(8, n, seed)[0], H, lams))
    return X, H, lams, AXES[axis](rng, n)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("axis", AXES)
@pytest.mark.parametrize("kind", WEIGHTS)
def test_a_pass_matches_sixty_digits(kind, axis, order, dtype):
    X, H, lams, options = problem(kind, axis, dtype, seed=order)
    for x, h, lam in zip(X, H, lams, strict=True):
        found = sx.asls(x, weights=h, lam=float(lam), max_iter=0, diff_order=order, **options)
        expected = smooth_exactly(x, h, lam, order, **options)
        assert_close(found.baseline, expected, TOLERANCES[dtype], [x, expected])


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("kind", WEIGHTS)
@pytest.mark.parametrize("size", [1e-18, 1e18])
def test_the_solve_of_a_gradient_matches_sixty_digits(kind, order, dtype, size):
    X, H, lams, _ = problem(kind, "even", dtype, seed=3)
    system = System(Penalty(order, lams[None, :, None]), H[None])
    found = cpu.solve(system, RightHandSide((size * H * X)[None]), 1).baselines[0] / size
    for z, x, h, lam in zip(found, X, H, lams, strict=True):
        expected = smooth_exactly(x, h, lam, order)
        assert_close(z, expected, TOLERANCES[dtype], [x, expected])


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("lam", [0.1, 1e2, 1e4, 1e8])
def test_kinks_and_negative_weights_give_the_moments_of_the_scan(order, lam):
    rng, steps = np.random.default_rng(0), np.diff(uneven(301))[None, None] / 2
    values, kinks = rng.normal(size=(2, 1, 5, 300))
    weights = np.where(rng.random((1, 5, 300)) < 0.03, -0.02, 1.0)
    bends = flexibility(order, steps, None)
    system = System(Penalty(order, np.full((1, 1, 1), lam), bends, steps, (131,)), weights)
    rhs = RightHandSide(values, kinks=kinks / np.sqrt(lam))
    for found, expected in zip(cpu.solve(system, rhs, 1), portable.solve(system, rhs), strict=True):
        assert_close(found, expected, 1e-9, expected)


@pytest.mark.parametrize("method", [sx.asls, sx.airpls, sx.arpls, sx.aspls, sx.psalsa])
@pytest.mark.parametrize("axis", ["even", "stitched", "broken"])
def test_no_bit_depends_on_the_neighbours(method, axis, dtype):
    """They differ in their stops, their eliminations, their starts and their passes."""
    rng, X = np.random.default_rng(1), peaks(27, 500)[0].astype(dtype)
    X[::5, 40:90] = np.nan
    H, lams = np.ones_like(X), 10 ** rng.uniform(-1, 12, (27, 1))
    H[1::4] = [WEIGHTS[kind](rng, np.arange(500)) + 1e-3 for kind in list(WEIGHTS)[:7]]
    options = {"lam": 1, "nan_policy": "omit", **AXES[axis](rng, 500)}
    batch = method(X, weights=H, stiffness=lams, return_weights=True, **options)
    for i, (x, h) in enumerate(zip(X, H, strict=True)):
        alone = method(x, weights=None if (h == 1).all() else h, stiffness=lams[i], **options)
        np.testing.assert_array_equal(alone.baseline, batch.baseline[i])
        assert alone.n_iter == batch.n_iter[i]


@pytest.mark.parametrize("options", [{}, {"positions": uneven(300), "breaks": [99]}])
def test_a_missing_value_changes_no_bit_of_another_spectrum_in_eilers(options, dtype):
    X = peaks(9, 300)[0].astype(dtype)
    X[0, 7] = np.nan
    batch = sx.eilers(X, lam=[0.1, 1e6], nan_policy="omit", **options).baseline
    np.testing.assert_array_equal(
        batch[:, 1:], sx.eilers(X[1:], lam=[0.1, 1e6], **options).baseline
    )


def passes_of_pybaselines(X, **options):
    return [len(pybaselines.Baseline().asls(x, **options)[1]["tol_history"]) for x in X]


@pytest.mark.parametrize("p", [0.01, 0.3, 0.99])
@pytest.mark.parametrize("lam", [1e2, 1e4, 1e7])
def test_the_coarse_start_changes_no_bit_of_the_plain_loop(lam, p):
    rng = np.random.default_rng(0)
    X = np.vstack([peaks(8, 701)[0], rng.standard_cauchy((8, 701))])
    coarse, plain = (sx.asls(X, lam=lam, p=p, max_iter=most) for most in (50, 49))
    np.testing.assert_array_equal(coarse.baseline, plain.baseline)
    assert coarse.converged.all()
    assert_close(coarse.baseline, peer("asls", X, lam=lam, p=p), 1e-6, X)
    assert plain.n_iter.tolist() == passes_of_pybaselines(X, lam=lam, p=p)


@pytest.mark.parametrize("n", [688, 696, 697])  # a last node past the end, and one far from it
@pytest.mark.parametrize("excluded", [0, 60])
def test_the_coarse_start_spares_over_half_of_the_passes(n, excluded):
    X, exclude = 1e3 + 50 * peaks(16, n)[0], abs(np.arange(n) - 300) < excluded
    coarse, plain = (sx.asls(X, exclude=exclude, max_iter=most) for most in (50, 49))
    assert coarse.n_iter.mean() < plain.n_iter.mean() / 2
    np.testing.assert_array_equal(coarse.baseline, plain.baseline)


def test_the_count_of_passes_does_not_depend_on_the_batch(dtype):
    rng, lams = np.random.default_rng(0), [10, 1e3, 1e6]
    X = peaks(24, 700)[0] + rng.normal(size=(24, 700)) * 10 ** rng.uniform(-4, 0, (24, 1))
    X[::3, 200:260] = np.nan
    X = X.astype(dtype)
    alone = [[sx.asls(x, lam=lam, nan_policy="omit").n_iter for x in X] for lam in lams]
    np.testing.assert_array_equal(sx.asls(X, lam=lams, nan_policy="omit").n_iter, alone)


@pytest.mark.parametrize(
    "options", [{"max_iter": 2}, {"tol": 0.3}, {"p": 0.495}, {"p": 1e-3}, {"tol": 0.0}, {"lam": 99}]
)
def test_a_loop_that_may_be_cut_short_makes_the_passes_of_pybaselines(options):
    X = peaks(8, 700)[0]
    fit = sx.asls(X, **options)
    assert_close(fit.baseline, peer("asls", X, **options), 1e-7, X)
    assert fit.n_iter.tolist() == passes_of_pybaselines(X, **options)


def test_options_that_were_checked_once_are_not_mistaken_for_others():
    X = peaks(2, 50)[0]
    first, second = (sx.asls(x, diff_order=1, max_iter=1) for x in X)
    np.testing.assert_array_equal(first.corrected, X[0] - first.baseline)
    np.testing.assert_array_equal(
        second.baseline, sx.asls(X.tolist(), diff_order=1, max_iter=1).baseline[1]
    )
    with pytest.raises(ValueError, match="max_iter"):
        sx.asls(X[0], diff_order=1, max_iter=True)
    with pytest.raises(ValueError, match=r"X\[3\] is nan"):
        sx.asls(np.where(np.arange(50) == 3, np.nan, X[0]), diff_order=1, max_iter=1)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("n", [4, 9, 130])
@pytest.mark.parametrize(("lam", "weight"), [(1e-20, 1), (1e-20, 1e8), (1e-7, 1e13), (1e24, 1e-6)])
def test_the_ends_of_the_range_of_lam_stay_right(order, n, lam, weight, dtype):
    x, h = peaks(1, n)[0][0].astype(dtype), np.where(np.arange(n) % 3 == 2, 0, weight).astype(dtype)
    found = sx.asls(x, weights=h, lam=lam, max_iter=0, diff_order=order).baseline
    assert_close(found, smooth_exactly(x, h, lam, order), TOLERANCES[dtype], x)
