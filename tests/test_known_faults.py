"""Faults that users of other libraries have met, each checked for every method."""

import functools

import numpy as np
import pytest

import spbc_xp as sx
from tests import references
from tests.catalogue import METHODS, SMOOTHERS, SUPERVISED, UNSUPERVISED, defaults, in_both_dtypes
from tests.optional import SLOW
from tests.references import assert_close, peaks

pytestmark = pytest.mark.filterwarnings("ignore:.*did not converge")


def bound(name, analytes, **options):
    extra = (analytes,) if name in SUPERVISED else ()
    if defaults(name).get("lam") is None:
        options.pop("lam", None)
    if name == "aspls":
        options["max_iter"] = 4  # later passes magnify rounding
    return lambda X, **more: METHODS[name](X, *extra, **options, **more)


@in_both_dtypes(METHODS)
@pytest.mark.parametrize("junk", [-1e9, np.nan, np.inf])
def test_excluded_values_change_no_baseline(engine, dtype, name, junk):
    X, a = peaks()
    X, exclude = X.astype(dtype), (np.arange(90) < 3) | (np.abs(np.arange(90) - 45) < 8)
    run = bound(name, a, lam=1e3, exclude=exclude, engine=engine)
    clean = run(X).baseline
    assert np.isfinite(clean).all()
    np.testing.assert_array_equal(run(np.where(exclude, junk, X)).baseline, clean)


@pytest.mark.parametrize("name", UNSUPERVISED)
def test_excluding_an_end_is_like_cutting_it_off(engine, name):
    X, run = peaks()[0], bound(name, None, lam=1e3, engine=engine)
    kept = run(X, exclude=np.arange(90) >= 75).baseline[:, :75]
    assert_close(kept, run(X[:, :75]).baseline, 1e-8)


@pytest.mark.parametrize("name", ["eilers", "arpls"])
def test_every_way_to_leave_a_value_out_agrees(backend, name):
    X = peaks()[0]
    bad = np.random.default_rng(0).random(X.shape) < 0.05
    expected, holed = METHODS[name](X, lam=1e3, exclude=bad).baseline, np.where(bad, np.nan, X)
    for way in ({"nan_policy": "omit"}, {"weights": 1.0 * ~bad}):
        assert_close(backend.run(METHODS[name], holed, lam=1e3, **way).baseline, expected, 1e-9)
    masked = METHODS[name](np.ma.array(X + 9 * bad, mask=bad), lam=1e3)
    assert_close(masked.baseline, expected, 1e-9)
    np.testing.assert_array_equal(masked.corrected.mask, bad)


@pytest.mark.parametrize("name", METHODS)
def test_counts_become_floats(name):
    X, a = peaks()
    counts = (1000 * X).astype(np.uint16)
    fit = bound(name, a)(counts)
    assert fit.baseline.dtype == fit.corrected.dtype == np.float64
    np.testing.assert_array_equal(fit.corrected, counts - bound(name, a)(counts * 1.0).baseline)


def test_half_precision_is_computed_in_float32():
    X = peaks()[0].astype("f2")
    np.testing.assert_array_equal(
        sx.asls(X).baseline, sx.asls(X.astype("f4")).baseline.astype("f2")
    )


@in_both_dtypes(UNSUPERVISED)
def test_a_result_does_not_depend_on_other_rows(dtype, name):
    X, run = peaks(75)[0].astype(dtype), bound(name, None, lam=1e3)
    X[::7] *= 1e6
    together, shuffle = run(X).baseline, np.random.default_rng(0).permutation(75)
    np.testing.assert_array_equal(run(X[shuffle]).baseline, together[shuffle])
    np.testing.assert_array_equal(run(X[40]).baseline, together[40])


@in_both_dtypes(UNSUPERVISED)
def test_dead_pixels_are_their_own_baseline(engine, dtype, name):
    X, run = peaks()[0].astype(dtype), bound(name, None, lam=1e3, engine=engine)
    healthy = run(X).baseline
    X[1], X[3] = 0, 7.3
    fit = run(X)
    assert_close(fit.baseline[[1, 3]], X[[1, 3]], 1e-5, X)
    assert_close(fit.baseline[[0, 2]], healthy[[0, 2]], 1e-6)
    assert (fit.converged if name == "eilers" else fit.converged[[1, 3]]).all()


@pytest.mark.parametrize("name", UNSUPERVISED)
@pytest.mark.parametrize("left", [0, 1])
def test_a_spectrum_without_enough_channels_is_nan_and_reported(engine, name, left):
    X, exclude = peaks()[0], np.zeros((6, 90), bool)
    exclude[2] = np.arange(90) != 30 if left else True
    with pytest.warns(sx.BaselineWarning) as caught:
        fit = bound(name, None, engine=engine)(X, exclude=exclude)
    assert "1 of 6 spectra have a NaN baseline" in str(caught[0].message)
    np.testing.assert_array_equal(np.isnan(fit.baseline), np.tile(np.arange(6)[:, None] == 2, 90))
    assert not (fit.converged if name == "eilers" else fit.converged[2])


@pytest.mark.parametrize("order", [1, 2])
def test_three_points(backend, order):
    X = np.array([[1.0, 5.0, 2.0]])
    fit = backend.run(sx.eilers, X, lam=3.0, diff_order=order)
    assert_close(fit.baseline, references.smooth(X, 3.0, order), 1e-13)
    z = backend.run(sx.asls, X, lam=3.0, diff_order=order).baseline
    assert_close(z, references.smooth(X, 3.0, order, np.where(z < X, 0.01, 0.99)[0]), 1e-12)


@SLOW
def test_a_million_points(dtype):
    t = np.linspace(0, 1, 1_000_000)
    x = 2 + np.sin(3 * t) + 0.01 * np.random.default_rng(0).normal(size=t.size)
    fit = sx.eilers(x.astype(dtype), lam=1e14)
    assert_close(fit.baseline, sx.eilers(x, lam=1e14, engine="portable").baseline, 1e-6)
    assert_close(sx.arpls(x.astype(dtype), lam=1e14, max_iter=5).baseline, 2 + np.sin(3 * t), 5e-3)


@in_both_dtypes(SMOOTHERS)
def test_a_line_comes_back_at_huge_lam(engine, dtype, name):
    line = np.linspace(-3, 8, 700, dtype=dtype)
    fit = METHODS[name](line, lam=1e16, engine=engine)
    assert_close(fit.baseline, line, {"float64": 1e-10, "float32": 1e-4}[dtype], line)


def test_running_out_of_passes_warns_once_with_the_count(engine):
    X = peaks()[0]
    X[0] = 0
    with pytest.warns(sx.BaselineWarning, match="5 of 6 fits did not converge") as caught:
        fit = sx.arpls(X, max_iter=1, engine=engine)
    assert [warning.filename for warning in caught] == [__file__]
    assert fit.converged.tolist() == [True] + [False] * 5
    assert fit.n_iter.tolist() == [1] + [2] * 5


@pytest.mark.parametrize("name", ["eilers", "asls", "spbcn", "spbci"])
@pytest.mark.parametrize("axis", [0, -2])
def test_maps_keep_their_layout(backend, name, axis):
    X, a = peaks()
    options = {"lam": [1e3], "exclude": np.arange(90) == 40}
    flat = bound(name, a, **options)(X)
    extra = (a.reshape(2, 3),) if name in SUPERVISED else ()
    cube = np.moveaxis(X.reshape(2, 3, 90), -1, axis)
    fit = backend.run(METHODS[name], cube, *extra, axis=axis, **options)
    assert_close(np.moveaxis(fit.corrected[0], axis, -1).reshape(6, 90), flat.corrected[0], 1e-9)
    assert fit.converged.shape == ((1, 2, 3) if name == "asls" else (1,))


def test_strides_and_byte_order_do_not_matter():
    X, run = peaks()[0], functools.partial(sx.asls, lam=1e3)
    expected = run(X).baseline
    for view in (np.asfortranarray(X), X.astype(">f8"), np.repeat(X, 2, 1)[:, ::2], X.tolist()):
        np.testing.assert_array_equal(run(view).baseline, expected)


@pytest.mark.parametrize("name", ["eilers", "arpls", "spbcn", "spbci"])
def test_a_bad_spectrum_raises_or_spoils_only_itself(backend, name):
    X, a = peaks()
    expected = bound(name, a[:-1], lam=1e3)(X[:-1]).baseline
    X[-1, 9] = np.inf
    run = functools.partial(backend.run, METHODS[name], X, *[a] * (name in SUPERVISED), lam=1e3)
    if backend.eager_cpu:
        with pytest.raises(ValueError, match=r"X\[5, 9\] is inf.*nan_policy"):
            run()
    else:
        fit = run()
        assert_close(fit.baseline[:-1], expected, 1e-9)
        assert np.isnan(fit.baseline[-1]).all()
        assert not fit.converged.ravel()[-1]
