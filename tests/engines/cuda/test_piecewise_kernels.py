"""The CUDA kernels of the polynomials, the windows and `auto`, on the host and on every GPU."""

import numpy as np
import pytest

import spbc_xp as sx
from spbc_xp._base.arrays import to_numpy
from tests.catalogue import UNPENALISED_OPTIONS
from tests.engines.cuda import host_gpu
from tests.engines.cuda.conftest import against_cpu
from tests.optional import need
from tests.references import assert_close, peaks, uneven

pytestmark = pytest.mark.filterwarnings("ignore:.*(did not converge|NaN baseline)")

NAMES = ["poly", "modpoly", "imodpoly", "snip", "mor", "auto"]


def assert_same(ours, theirs, tolerance=1e-9):
    np.testing.assert_allclose(ours.baseline, theirs.baseline, rtol=0, atol=tolerance)
    np.testing.assert_array_equal(ours.converged, theirs.converged)


@pytest.mark.parametrize(
    ("name", "options"), [case for case in UNPENALISED_OPTIONS if case[0] in NAMES]
)
def test_each_option_gives_what_the_cpu_does(gpu, name, options):
    ours, theirs = against_cpu(gpu, getattr(sx, name), peaks(3, 90)[0], **options)
    assert_same(ours, theirs)
    np.testing.assert_array_equal(ours.n_iter, theirs.n_iter)


@pytest.mark.parametrize("name", ["modpoly", "imodpoly", "snip", "mor"])
def test_the_defaults_match_pybaselines(gpu, name):
    X, peer = peaks(2, 300)[0], getattr(need("pybaselines").Baseline(), name)
    assert_close(gpu.run(getattr(sx, name), X).baseline, [peer(x)[0] for x in X], 1e-9)


@pytest.mark.parametrize("n", [3, 129, 1024, 1025, 9001])
@pytest.mark.parametrize("name", NAMES)
def test_any_length_in_shared_or_global_memory(gpu, name, n, dtype):
    X = peaks(6 if n > 9000 and name != "auto" else 2, n)[0]
    assert sx.which_engine(gpu.asarray(X, dtype), method=name) == "cuda"
    # In float32 rounding may decide the last pass.
    options = {"max_iter": 4, "tol": 0} if "modpoly" in name else {}
    options |= {"snip": {"max_half_window": 30}, "mor": {"half_window": 30}}.get(name, {})
    ours, theirs = against_cpu(gpu, getattr(sx, name), X, dtype=dtype, **options)
    assert_close(ours.baseline, theirs.baseline, 1e-9 if dtype == "float64" else 2e-5, X)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("name", NAMES)
def test_holes_pieces_and_any_axis(gpu, name, seed):
    rng = np.random.default_rng(seed)
    n = [8, 13, 60, 200, 700, 1500][seed]
    X, steps = peaks(4, n)[0], rng.choice([1, 1.5, 30, 3 * n], n, p=[0.6, 0.37, 0.02, 0.01])
    X[0, rng.random(n) < 0.4], X[1, n // 5 : n // 2], X[2, : n // 2 - 1] = np.nan, np.inf, np.nan
    X[3, :3], X[3, -2:] = -40, 0
    options = {"positions": (-1) ** seed * steps.cumsum(), "breaks": [n // 2], "nan_policy": "omit"}
    options["exclude"] = rng.random((4, n) if seed % 2 else n) < 0.1 * (n > 20)
    options |= {"peaks": "down"} if name != "poly" else {"weights": rng.random((4, n))}
    with np.errstate(invalid="ignore"):
        assert_same(*against_cpu(gpu, getattr(sx, name), X, **options), 1e-7)


@pytest.mark.parametrize("name", NAMES)
def test_a_bad_value_spoils_only_its_own_piece(gpu, monkeypatch, name):
    if gpu.eager_cpu:
        host_gpu.hide_values(monkeypatch)
    X, method = peaks(3, 60)[0], getattr(sx, name)
    expected = method(X, breaks=[30]).baseline
    X[0, 7], X[1, 59], expected[0, :30], expected[1, 30:] = np.nan, np.inf, np.nan, np.nan
    fit = gpu.run(method, X, breaks=[30])
    np.testing.assert_allclose(fit.baseline, expected, rtol=0, atol=1e-9)
    assert fit.converged.tolist() == [False, False, True]
    positions = gpu.asarray(np.where(np.arange(60) == 9, np.nan, uneven(60)))
    if name not in ("snip", "mor"):  # whose windows count channels
        assert np.isnan(gpu.run(method, X[2:], positions=positions).baseline).all()


@pytest.mark.parametrize("name", NAMES)
def test_constant_spectra_and_strided_views(gpu, name):
    X, method = peaks(6, 80)[0], getattr(sx, name)
    X[1], X[3] = 0, 2.5
    for view in (np.s_[1::2, 3:50], np.s_[:2, ::2]):
        assert_close(
            to_numpy(method(gpu.asarray(X)[view]).baseline), method(X[view]).baseline, 1e-9
        )


@pytest.mark.parametrize("factor", [1e-30, 1e30])
@pytest.mark.parametrize("name", ["poly", "snip", "mor", "auto"])
def test_float32_holds_in_any_units(gpu, name, factor):
    X = factor * (100 + peaks(2, 150)[0])
    ours, theirs = against_cpu(gpu, getattr(sx, name), X, dtype="float32")
    assert_close(ours.baseline, theirs.baseline, 1e-6, X)


def test_a_sweep_of_orders_up_to_a_high_one(gpu):
    X, exclude = peaks(2, 400)[0], np.arange(400) % 9 < 2
    options = {"poly_order": [0, 25, 3], "exclude": exclude, "dtype": "float32"}
    ours, theirs = against_cpu(gpu, sx.poly, X, **options)
    assert_close(ours.baseline, theirs.baseline, 2e-5, X)
