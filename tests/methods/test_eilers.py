import functools

import numpy as np
import pytest

import spbc_xp as sx
from spbc_xp._base.arrays import to_numpy
from tests import references
from tests.optional import SLOW, strict
from tests.references import assert_close, peaks

LAMS = [1.0, 1e2, 1e6, 1e10, 1e14]
EXACT = {"float64": 1e-10, "float32": 1e-4}


@functools.cache
def hard_case(order, n=700, gap=300):
    """Weights that defeat banded Cholesky, and 60-digit baselines for them."""
    i, x = np.arange(n), peaks(1, n)[0][0] + 20
    weights = np.array(
        [
            np.ones(n),
            np.where(np.sin(i / 30) > 0, 0.001, 0.999),
            (i < 200) | (i >= 200 + gap),
            i >= gap,
            i < n - gap,
            i % 47 == 5,
        ]
    )
    exact = [[references.smooth_exactly(x, h, lam, order) for h in weights] for lam in LAMS]
    return np.tile(x, (len(weights), 1)), weights, np.array(exact)


@pytest.mark.parametrize("order", [1, 2])
def test_matches_extended_precision(backend, dtype, order):
    X, weights, exact = hard_case(order)
    run = functools.partial(backend.run, sx.eilers, X, lam=LAMS, diff_order=order, dtype=dtype)
    assert_close(run(weights=weights).baseline, exact, EXACT[dtype], X)
    assert_close(run(weights=weights[2]).baseline[:, 2], exact[:, 2], EXACT[dtype], X)
    assert_close(run().baseline[:, 0], exact[:, 0], EXACT[dtype], X)


def test_float32_is_right_on_a_device_without_float64():
    X, weights, exact = hard_case(2)
    x = strict.asarray(X.astype("f4"), device=strict.Device("no_float64"))
    z = sx.eilers(x, lam=LAMS, weights=weights).baseline
    assert z.device == x.device
    assert_close(np.from_dlpack(z.to_device(strict.Device())), exact, 1e-4, X)


@SLOW
def test_float32_kernel_is_right_up_to_its_stated_gap_and_warns_past_it():
    X, weights, exact = hard_case(2, 3000, 1000)
    assert_close(sx.eilers(X.astype("f4"), lam=LAMS, weights=weights).baseline, exact, 1e-4, X)
    with pytest.warns(sx.BaselineWarning, match="neighbouring channels.*use float64"):
        sx.eilers(X.astype("f4"), exclude=np.arange(3000) > 1900)


@pytest.mark.parametrize("device", ["CPU_DEVICE", "no_float64"])
@pytest.mark.parametrize("order", [1, 2])
def test_the_portable_solve_is_right_at_the_smallest_lam(device, order):
    x, weights, lams = peaks(1)[0][0], np.arange(90) % 3 != 1, [1e-18, 1e-6, 1e-2]
    dtype = "float32" if device == "no_float64" else "float64"
    z = sx.eilers(
        strict.asarray(x.astype(dtype), device=strict.Device(device)),
        lam=lams,
        weights=weights,
        diff_order=order,
    ).baseline
    exact = [references.smooth_exactly(x, weights, lam, order) for lam in lams]
    assert_close(to_numpy(z), exact, EXACT[dtype], x)


@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_the_units_of_the_weights_do_not_matter(engine, dtype, factor):
    X, weights, exact = hard_case(2)
    lam, scaled = np.array(LAMS[:4]) * factor, weights * factor
    for h, expected in ((scaled, exact[:4]), (scaled[1], exact[:4, [1] * 6])):
        z = sx.eilers(X.astype(dtype), lam=lam, weights=h, engine=engine).baseline
        assert_close(z, expected, EXACT[dtype], X)


@pytest.mark.parametrize("seed", range(25))
def test_random_problems_match_a_dense_solve(engine, seed):
    rng = np.random.default_rng(seed)
    order, m, n = 1 + seed % 2, rng.integers(1, 40), rng.integers(3, 70)
    X, lam = rng.normal(size=(m, n)), 10 ** rng.uniform(-1, 5)
    weights = rng.uniform(0.1, 3, (m, n)) * (rng.random((m, n)) > 0.3)
    weights[:, [0, -1]] = 1
    run = functools.partial(sx.eilers, X, lam=lam, diff_order=order, engine=engine)
    each = [references.smooth(x, lam, order, h) for x, h in zip(X, weights, strict=True)]
    assert_close(run(weights=weights).baseline, each, 1e-8)
    assert_close(
        run(weights=weights[0]).baseline, references.smooth(X, lam, order, weights[0]), 1e-8
    )
    assert_close(run().baseline, references.smooth(X, lam, order), 1e-8)


def test_lam_sets_the_leading_axes(engine):
    X, lam = peaks()[0], np.array([[0, 1, 10], [1e2, 1e3, 1e300]])
    fit = sx.eilers(X, lam=lam, engine=engine)
    assert fit.baseline.shape == fit.corrected.shape == (2, 3, *X.shape)
    assert fit.n_iter.shape == fit.converged.shape == (2, 3)
    assert_close(fit.baseline[0, 0], X, 1e-13)
    assert_close(fit.baseline[1, 1], references.smooth(X, 1e3, 2), 1e-10)
    line = np.polynomial.Polynomial.fit(np.arange(90), X[0], 1)
    assert_close(fit.baseline[1, 2, 0], line(np.arange(90)), 1e-12)


@pytest.mark.parametrize("method", [sx.eilers, sx.asls])
def test_threads_do_not_change_the_result(method):
    X = peaks(1500, 600)[0]
    one, three = (method(X, lam=[1e3, 1e5], workers=w).baseline for w in (1, 3))
    np.testing.assert_array_equal(one, three)


def test_which_engine(backend):
    portable = backend.engine == "portable" or backend.name == "strict"
    kernel = "cuda" if backend.name in ("cupy", "torch-cuda", "jax-cuda") else "numba"
    expected = "portable" if portable else kernel
    assert sx.which_engine(backend.asarray(np.ones((2, 5))), engine=backend.engine) == expected
