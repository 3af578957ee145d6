"""The results of the CUDA kernels: on the host, and on every GPU backend that there is."""

import numpy as np
import pytest
import torch

import spbc_xp as sx
from spbc_xp._base.arrays import to_numpy
from spbc_xp._mathematics.rules import RULES
from tests import references
from tests.backends import Backend
from tests.engines.cuda import host_gpu
from tests.engines.cuda.conftest import against_cpu
from tests.references import assert_close, peaks, uneven

pytestmark = pytest.mark.filterwarnings("ignore:.*did not converge")

LENGTHS = [3, 31, 33, 700, 1024, 1025, 3471, 8192]
TOLERANCES = {"float64": 1e-10, "float32": 1e-4}


def refined_asls(x, lam, passes):
    h = np.ones(x.size)
    for _ in range(passes):
        z = references.smooth_refined(x, h, lam)
        h = np.where(x > z, 0.01, 0.99)
    return z


@pytest.mark.parametrize("n", LENGTHS)
def test_every_length_matches_exact_solves(gpu, dtype, n):
    X, lams = peaks(3, n)[0].astype(dtype).astype(float), [1.0, 1e4, 1e9]
    weights = np.random.default_rng(n).uniform(0.1, 9, X.shape).astype("f4").astype(float)
    weights[:, 2 : n // 9] = 0
    assert sx.which_engine(gpu.asarray(X, dtype)) == "cuda"
    for h in (None, weights):
        rows = list(zip(X, np.ones_like(X) if h is None else h, strict=True))
        expected = [[references.smooth_refined(*row, lam) for row in rows] for lam in lams]
        fit = gpu.run(sx.eilers, X, lam=lams, weights=h, dtype=dtype)
        assert_close(fit.baseline, expected, TOLERANCES[dtype], X)
    fit = gpu.run(sx.asls, X[:2], lam=1e4, max_iter=3, tol=0, dtype=dtype)
    assert_close(fit.baseline, [refined_asls(x, 1e4, 4) for x in X[:2]], TOLERANCES[dtype], X)


@pytest.mark.parametrize(
    ("n", "dtype", "order"),
    [(33, "float64", 1), (33, "float64", 2), (1025, "float32", 2), (8192, "float64", 2)],
)
def test_positions_stiffness_breaks_and_exclusions(gpu, n, dtype, order):
    (X, a), channels = peaks(3, n), np.arange(n)
    axis = {"positions": uneven(n), "stiffness": 2 + np.sin(channels)}
    options = {"lam": [10.0, 1e6], "diff_order": order, "exclude": channels % 11 == 9, **axis}
    for breaks in (None, [3, 6, n // 3, n - n // 4]):
        calls = (sx.eilers, ()), (sx.spbcn, (np.c_[a, a**2],)), (sx.asls, ())
        for method, args in calls:
            ours, theirs = against_cpu(gpu, method, X, *args, dtype=dtype, breaks=breaks, **options)
            assert_close(ours.baseline, theirs.baseline, TOLERANCES[dtype], X)
    options |= {"stiffness": a[:, None] * axis["stiffness"], "breaks": breaks}
    ours, theirs = against_cpu(gpu, sx.eilers, X, dtype=dtype, **options)
    assert_close(ours.baseline, theirs.baseline, TOLERANCES[dtype], X)


@pytest.mark.parametrize(
    ("rule", "dtype", "order"),
    [*((rule, "float64", 2) for rule in RULES), ("arpls", "float32", 1), ("psalsa", "float32", 2)],
)
def test_every_rule_stops_where_the_cpu_does(gpu, rule, dtype, order):
    X = peaks(5, 70)[0]
    X[3], X[1, :9] = 2.5, np.nan
    options = {"lam": [1e2, 1e4], "diff_order": order, "nan_policy": "omit", "return_weights": True}
    options["stiffness"] = np.arange(1.0, 6)[:, None]
    options["max_iter"] = 3 if rule == "aspls" else 50  # whose later passes magnify rounding
    ours, theirs = against_cpu(gpu, getattr(sx, rule), X, dtype=dtype, **options)
    assert_close(ours.baseline, theirs.baseline, 1e-8 if dtype == "float64" else 1e-3, 5)
    if dtype == "float64":
        assert_close(ours.weights, theirs.weights, 1e-5, theirs.weights if rule == "aspls" else 1)
        np.testing.assert_array_equal(ours.n_iter, theirs.n_iter)
        np.testing.assert_array_equal(ours.converged, theirs.converged)


@pytest.mark.parametrize(("n", "dtype"), [(70, "float32"), (1100, "float64")])
def test_aspls_with_every_argument(gpu, n, dtype):
    X, weights = peaks(3, n)[0], np.arange(n) % 7 / 3
    X[1, 20:25] = np.nan
    options = {"positions": uneven(n), "breaks": [n // 2], "exclude": np.arange(n) % 11 == 9}
    options |= {"weights": weights, "nan_policy": "omit", "lam": [1e2, 1e4], "peaks": "down"}
    options |= {"max_iter": 2} if dtype == "float32" else {"max_iter": 4, "tol": 0.2}
    ours, theirs = against_cpu(gpu, sx.aspls, -X, dtype=dtype, asymmetric_coef=2, **options)
    assert_close(ours.baseline, theirs.baseline, 1e-7 if dtype == "float64" else 1e-3, 5)
    np.testing.assert_array_equal(ours.n_iter, theirs.n_iter)


@pytest.mark.parametrize("m", [3, 300, 4097])
def test_spbcn_takes_collinear_analytes_in_any_units(gpu, m):
    X, a = peaks(m, 12)
    analytes = np.c_[1e9 * a, np.zeros(m), 3e-7 * a, 1e-12 * a**2]
    expected = references.algorithm_1(X, np.c_[a, a**2], 1e4, 1)
    assert_close(gpu.run(sx.spbcn, X, gpu.asarray(analytes)).baseline, expected, 1e-9)


@pytest.mark.parametrize("breaks", [None, [4, 8, 12, 40]])
def test_short_pieces_and_repeated_positions_stay_solvable(gpu, breaks):
    X = peaks(8, 48)[0]
    X[0, 12:24] -= 50  # so that only one of the repeated positions is below the first baseline
    positions = np.arange(48) if breaks else np.arange(48) // 12
    options = {"lam": 1e3, "positions": positions**1.1, "breaks": breaks, "tol": 1e-9}
    # After that so few points have weight that rounding decides the next.
    options["max_iter"] = 50 if breaks else 3
    ours, theirs = against_cpu(gpu, sx.airpls, X, **options)
    assert_close(ours.baseline, theirs.baseline, 1e-8)
    np.testing.assert_array_equal(ours.n_iter, theirs.n_iter)


@pytest.mark.parametrize("size", [1e-12, 1, 1e8])
def test_float32_holds_at_any_lam_and_size_of_weights(gpu, size):
    X, channels = peaks(2, 1024)[0], np.arange(1024)
    weights = size * np.array([channels // 40 % 2, (channels < 12) | (channels >= 1012)])
    lams = size * np.array([1e-8, 1e-2, 1e4, 1e10, 1e16]) if size < 1 else np.logspace(-20, 24, 12)
    ours, theirs = against_cpu(gpu, sx.eilers, X, lam=lams, weights=weights, dtype="float32")
    assert_close(ours.baseline, theirs.baseline, 1e-4, theirs.baseline)


@pytest.mark.parametrize(("gap", "tolerance"), [(1e3, 1e-4), (1e6, 1e-2)])
def test_float32_does_not_overflow_across_a_gap_in_the_axis(gpu, gap, tolerance):
    X, positions = peaks(2, 1025)[0], np.where(np.arange(1025) == 490, gap, 1).cumsum()
    options = {"lam": [1e-6, 1e-2, 1e4, 1e12], "positions": positions, "dtype": "float32"}
    ours, theirs = against_cpu(gpu, sx.eilers, X, **options)
    assert_close(ours.baseline, theirs.baseline, tolerance, X)


def test_an_offset_does_not_hide_a_peak_in_float32(gpu):
    x = 65_000 + np.exp(-((np.linspace(-30, 30, 100)) ** 2))
    ours, theirs = against_cpu(gpu, sx.psalsa, x, lam=1e3, dtype="float32")
    assert_close(ours.baseline, theirs.baseline, 2 * np.spacing(np.float32(x[0])))


@pytest.mark.filterwarnings("ignore:.*NaN baseline")
def test_a_piece_without_weight_spoils_no_other(gpu):
    X, weights = peaks(2, 1025)[0], np.ones((2, 1025))
    weights[0, 300:600] = 0
    options = {"weights": weights, "breaks": [300, 600], "positions": uneven(1025)}
    ours, theirs = against_cpu(gpu, sx.eilers, X, dtype="float32", **options)
    np.testing.assert_array_equal(np.isnan(ours.baseline), weights == 0)
    np.testing.assert_allclose(ours.baseline, theirs.baseline, atol=1e-4)
    assert not ours.converged


@pytest.mark.parametrize("bad", [np.inf, np.nan, -1.0])
def test_a_bad_weight_spoils_its_own_spectrum(gpu, monkeypatch, bad):
    if gpu.eager_cpu:
        host_gpu.hide_values(monkeypatch)
    X, weights = peaks(2, 40)[0], np.ones((2, 40))
    weights[0, 9] = bad
    for method in (sx.eilers, sx.asls):
        z = gpu.run(method, X, weights=gpu.asarray(weights)).baseline
        assert np.isnan(z[0]).all()
        assert_close(z[1], method(X[1]).baseline, 1e-10)


def test_many_spectra_share_blocks_and_slices_need_no_copy(gpu):
    X, a = peaks(150, 40)
    x = gpu.asarray(X)
    for rows, channels in (slice(None), slice(None)), (slice(1, 99, 2), slice(3, 36)):
        ours = sx.spbcn(x[rows, channels], a[rows], lam=[1.0, 1e3], diff_order=2).baseline
        expected = [references.algorithm_1(X[rows, channels], a[rows], lam, 2) for lam in (1, 1e3)]
        assert_close(to_numpy(ours), expected, 1e-10)
    ours = sx.eilers(x[:33, ::2], axis=0).baseline
    assert_close(to_numpy(ours), references.smooth(X[:33, ::2].T, 1e4, 2).T, 1e-10)


def test_a_bad_spectrum_is_nan_and_spoils_no_other(gpu, monkeypatch):
    if gpu.eager_cpu:
        host_gpu.hide_values(monkeypatch)
    (X, a), good = peaks(9, 40), ~np.isin(np.arange(9), [1, 4])
    X[1, 7], X[4, 30], X[6, 3], exclude = np.inf, np.nan, np.nan, np.arange(40) == 3
    for method, args in (sx.asls, ()), (sx.eilers, ()), (sx.spbcn, (a,)):
        fit = gpu.run(method, X, *args, exclude=exclude)
        expected = method(X[good], *(values[good] for values in args), exclude=exclude)
        assert_close(fit.baseline[good], expected.baseline, 1e-10)
        assert not np.isfinite(fit.baseline[~good]).any()
        np.testing.assert_array_equal(fit.converged, good if method is sx.asls else False)
    a[0], good[0] = np.nan, False
    fit = gpu.run(sx.spbcn, X, gpu.asarray(a), exclude=exclude)
    assert_close(fit.baseline[good], sx.spbcn(X[good], a[good], exclude=exclude).baseline, 1e-10)


@pytest.mark.parametrize("device", ["on-host", "torch-cuda"])
@pytest.mark.parametrize(("n", "order"), [(33, 1), (700, 2)])
def test_gradients_run_on_the_kernels(monkeypatch, device, n, order):
    if device == "on-host":
        host_gpu.install(monkeypatch)
    backend = Backend("torch" if device == "on-host" else device)
    axis = {"positions": uneven(n), "breaks": [n // 3], "diff_order": order}

    def gradients(convert, engine):
        values = peaks(3, n)[0], np.array([1e2, 1e4]), 2 + np.sin(np.arange(n))
        x, lam, stiffness = inputs = [convert(v).requires_grad_() for v in values]
        fit = sx.asls(x, lam=lam, stiffness=stiffness, engine=engine, **axis)
        return map(to_numpy, torch.autograd.grad(fit.corrected.square().sum(), inputs))

    pairs = zip(
        gradients(backend.asarray, "auto"), gradients(torch.tensor, "portable"), strict=True
    )
    for ours, theirs in pairs:
        assert_close(ours, theirs, 1e-8, theirs)
