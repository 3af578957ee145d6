"""A result depends on what the analytes say, and not on their spelling, container or units."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import spbc_xp as sx
from tests.optional import FRAMEWORK, SLOW, jax, mpmath, need, torch
from tests.references import algorithm_1, assert_close, peaks, penalty

pytestmark = pytest.mark.filterwarnings("ignore:.*dwarf")
X, A = peaks(12, 40)
WATER = np.round(10 + 3 * A.ravel(), 2)
OTHERS = np.random.default_rng(1).uniform(1, 2, (12, 2))
supervised = pytest.mark.parametrize("method", [sx.spbcn, sx.spbci])

SPELLINGS = {
    "plain": str,
    "comma": lambda v: f"{v:.2f}".replace(".", ","),
    "percent": lambda v: f"{v}%",
    "both": lambda v: f" {v:.2f} % ".replace(".", ","),
    "exponent": lambda v: f"{v:.3E}",
    "bytes": lambda v: str(v).encode(),
    "decimal": lambda v: Decimal(str(v)),
    "some": lambda v: v if v > np.median(WATER) else str(v),
}


@pytest.mark.parametrize("container", [list, np.array, pd.Series, pd.DataFrame])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_numbers_held_as_text_are_numbers(spelling, container):
    given = container([SPELLINGS[spelling](v) for v in WATER.tolist()])
    fit = sx.spbcn(X, given, lam=10)
    assert_close(fit.baseline, algorithm_1(X, WATER, 10, 1), 1e-10)
    assert_close(fit.model.apply(X, WATER).baseline, fit.baseline, 1e-12)
    assert_close(sx.spbcn(X, WATER, lam=10).model.apply(X, given).baseline, fit.baseline, 1e-12)


@FRAMEWORK
def test_a_layer_reads_text_as_numbers_too():
    layers = [sx.nn.SupervisedCorrection().fit(X, a) for a in (WATER, WATER.astype(str))]
    assert torch.equal(layers[0].coefficients, layers[1].coefficients)


def test_text_is_read_alike_wherever_analytes_or_targets_go():
    text = pd.Series(WATER).astype(str)
    gaps = sx.estimate_analytes(X, np.where(np.arange(12) == 3, np.nan, WATER))
    assert_close(sx.estimate_analytes(X, [*text[:3], "n/a", *text[4:]]), gaps, 1e-12)
    options = {"methods": ["covariate"], "n_splits": 2}
    plain = sx.evaluate(X, WATER, OTHERS, **options).scores
    assert sx.evaluate(X, text, OTHERS.astype(str), **options).scores.equals(plain)


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["1,234", "2,500"], "decimal mark"),
        (["1.5", "2,5"], "decimal mark"),
        (["1.5 mg/L", "2 g/L"], "with units"),
        (["5 mg", "10 mg"], "with units"),
        (["13.5%", "0.14"], "with units"),
        (["1.5", "<LOD"], "mixes numbers with text such as '<LOD'"),
        (["2", "n.d."], "mixes numbers with text"),
        (["1.5", "nan"], "missing.* first in row 1"),
        (["1.5", "inf"], "infinite.* first in row 1"),
        ([None, None], "missing"),
        (["2024-13-01 10:00", "2024-12-01 10:00"], "time '2024-13-01 10:00'"),
    ],
)
def test_doubtful_text_is_refused_with_its_cause(cells, cause):
    with pytest.raises(ValueError, match=cause):
        sx.spbcn(X, cells * 6)


@pytest.mark.parametrize(
    "given",
    [
        pd.Categorical(["1.5", "2.5"] * 6),
        pd.Series([1, 2] * 6, dtype="category"),
        pd.DataFrame({"dose": pd.Categorical(["5 mg", "10 mg"] * 6)}),
        ["01", "02"] * 6,
        ["none", "salt"] * 6,
        ["1a", "1b"] * 6,
        ["1a", "2a"] * 6,
        ["2024-01-05", "2024-01-06"] * 6,
    ],
)
def test_categories_stay_categories(given):
    fit = sx.spbcn(X, given, lam=10)
    assert_close(fit.baseline, algorithm_1(X, np.tile(np.eye(2), (6, 1)), 10, 1), 1e-10)
    assert_close(fit.model.apply(X, np.asarray(given).tolist()).baseline, fit.baseline, 1e-12)


def test_arrow_tables_keep_their_names_and_categories():
    arrow = need("pyarrow")
    table = pd.DataFrame({"lot": pd.Categorical([1, 2] * 6), "water": WATER})
    ours, theirs = sx.spbcn(X, table), sx.spbcn(X, arrow.Table.from_pandas(table))
    assert theirs.model._encoding == ours.model._encoding
    assert_close(theirs.baseline, ours.baseline, 1e-12)


@supervised
@pytest.mark.parametrize("seed", range(2))
def test_units_do_not_matter(method, backend, dtype, seed):
    rng, a = np.random.default_rng(seed), np.c_[WATER, OTHERS[:, 0]]
    small, large = (1e-25, 1e20) if dtype == "float32" else (1e-200, 1e200)
    units = [[small, large], [large, 1.0]][seed] * rng.uniform(1, 2, 2)
    given = backend.asarray(a * units, dtype) if seed else a * units
    expected = method(X, a, diff_order=2).baseline
    fit = backend.run(method, X, given, dtype=dtype, diff_order=2)
    assert_close(fit.baseline, expected, 2e-3 if dtype == "float32" else 1e-9, expected)


@supervised
@pytest.mark.parametrize(
    ("dtype", "unit"), [("f4", 1e-25), ("f4", 1e25), ("f8", 1e-200), ("f8", 1e200)]
)
def test_the_unit_of_the_spectra_does_not_matter(method, dtype, unit):
    expected, tolerance = method(X, WATER).baseline, 1e-3 if dtype == "f4" else 1e-9
    x = (X * unit).astype(dtype)
    for options in [{}, {"solver": "als"}][: 1 + (method is sx.spbcn)]:
        assert_close(method(x, WATER, **options).baseline / unit, expected, tolerance, expected)


@SLOW
@pytest.mark.filterwarnings("ignore:.*end of the grid")
@pytest.mark.parametrize(("dtype", "unit"), [("f4", 2.0**-80), ("f4", 2.0**80), ("f8", 2.0**700)])
@pytest.mark.parametrize(
    "options", [{"method": "eilers"}, {"method": "eilers", "criterion": "reml"}, {}]
)
def test_the_choice_of_lam_ignores_the_unit(dtype, unit, options):
    x = sx.datasets.simulate(4, 200).spectra
    expected = sx.select_lam(x.astype(dtype), **options).lam
    assert sx.select_lam((x * unit).astype(dtype), **options).lam == expected


@supervised
def test_float32_spectra_take_analytes_that_only_float64_holds(method):
    x, expected = X.astype("f4"), method(X, WATER).baseline
    fit = method(x, WATER * 1e200)
    for found in (fit, fit.model.apply(x, WATER * 1e200)):
        assert found.baseline.dtype == np.float32
        assert_close(found.baseline, expected, 1e-4, expected)


@supervised
def test_opposite_units_of_spectra_and_analytes_lose_nothing(method):
    expected = method(X, WATER).baseline
    x, a = (X * 1e-25).astype("f4"), (WATER * 1e20).astype("f4")
    fit = method(x, a)
    for found in (fit, fit.model.apply(x, a)):
        assert_close(found.baseline * 1e25, expected, 1e-3, expected)
    with pytest.raises(ValueError, match="differ in size from X by a factor of 1e40"):
        method(X * 1e-200, WATER * 1e200)


@FRAMEWORK
@supervised
def test_a_layer_refuses_analytes_that_float32_cannot_hold(method):
    with pytest.raises(ValueError, match="too large or small for float32"):
        sx.nn.SupervisedCorrection(method.__name__).fit(X, WATER * 1e-60)


def _spbci_exactly(x, a, lam, order, shrink):
    """The first iterate, from the normal equations in 500 digits."""
    with mpmath.workdps(500):
        x, a, C = (mpmath.matrix(v.tolist()) for v in (x, a, penalty(x.shape[1], order)))
        tau = 1e-3 * np.linalg.norm(np.array(x.tolist(), float), 2)
        one = mpmath.eye(x.cols)
        w = (x.T * x + mpmath.mpf(tau) ** 2 * one) ** -1 * x.T * a
        z = (x * w - a) * w.T * (w * w.T + lam * C + shrink * one) ** -1
        return np.array(z.tolist(), float)


@pytest.mark.filterwarnings("ignore:.*did not converge")
@pytest.mark.parametrize("shrink", [0, 1])
@pytest.mark.parametrize(
    "units",
    [
        (1e-200, 1e-200, 1e-200),
        (1e100, 1e100, 1e100),
        (1, 1e-100, 1e-100),
        (1e100, 1, 1e-100),
        (1e9, 1, 1),
        (1e-3, 1e5, 1e30),
    ],
)
def test_spbci_is_right_where_the_mathematics_does_depend_on_units(units, shrink):
    x, a = X[:, ::3], np.c_[WATER, OTHERS] * units
    found = sx.spbci(x, a, lam=10, diff_order=2, shrink=shrink, max_iter=1).baseline
    expected = _spbci_exactly(x, a, 10, 2, shrink)
    assert_close(found, expected, 1e-6, max(np.abs(expected).max(), 1))


TIMES = pd.Series(pd.Timestamp("2026-03-01") + pd.to_timedelta(np.arange(12) ** 2, "min"))
SECONDS = 1772323200 + 60.0 * np.arange(12) ** 2


@pytest.mark.parametrize(
    "times",
    [
        TIMES,
        TIMES.to_numpy().astype("M8[ns]"),
        TIMES.dt.tz_localize("UTC").dt.tz_convert(datetime.timezone(datetime.timedelta(hours=2))),
        TIMES.astype(str),
        TIMES - pd.Timestamp(0),
        [time.to_pydatetime() for time in TIMES],
    ],
)
def test_times_count_in_seconds(times, dtype):
    lot = ["a", "b"] * 6  # beside which the times are nearly constant
    expected = algorithm_1(X, np.c_[SECONDS - SECONDS[0], np.tile(np.eye(2), (6, 1))], 10, 1)
    x, table = X.astype(dtype), pd.DataFrame({"time": times, "lot": lot})
    fit = sx.spbcn(x, table, lam=10)
    assert_close(fit.baseline, expected, 1e-5)
    assert_close(
        fit.model.apply(x[:1], table.assign(time=SECONDS)[:1]).baseline, expected[:1], 1e-5
    )
    assert_close(sx.spbcn(x, times, lam=10).baseline, algorithm_1(X, SECONDS, 10, 1), 1e-4)


def test_a_missing_time_is_reported():
    with pytest.raises(ValueError, match="first in row 4"):
        sx.spbcn(X, TIMES.where(TIMES.index != 4))


@FRAMEWORK
def test_what_float32_must_lose_is_refused():
    a = np.c_[SECONDS, np.ones(12)]
    with jax.enable_x64(False), pytest.raises(ValueError, match="nearly collinear"):
        sx.spbcn(jax.numpy.asarray(X), a)
    with pytest.raises(ValueError, match="nearly collinear"):
        sx.nn.SupervisedCorrection().fit(X, a)


@pytest.mark.parametrize("unit", [2.0**-500, 2.0**500])
def test_a_study_ignores_units(unit):
    methods = ["none", "emsc", "covariate", "spbcn-partial", "spbci-full"]
    options = {"methods": methods, "n_splits": 2, "lam": 10, "diff_order": 1, "max_components": 2}
    expected = sx.evaluate(X, WATER, OTHERS[:, 0], **options).scores
    found = sx.evaluate(X * unit, WATER / unit, OTHERS[:, 0] * unit, **options).scores
    assert_close(found.rmse * unit, expected.rmse, 1e-7)
    assert_close(found.r2, expected.r2, 1e-7)


@supervised
@pytest.mark.filterwarnings("ignore:.*left out")
def test_a_dead_spectrum_is_left_out(method, backend):
    x, a, alive = X.copy(), WATER.copy(), np.arange(12) != 5
    x[5], a[5] = np.nan, np.nan
    fit = backend.run(method, x, a, nan_policy="omit")
    assert_close(fit.baseline[alive], method(X[alive], WATER[alive]).baseline, 1e-9)
    assert np.isnan(fit.baseline[5]).all()
    assert not fit.converged


@supervised
def test_a_dead_spectrum_is_reported_and_spares_the_channels(method):
    x, alive = X.copy(), np.arange(12) != 5
    x[5, 1:] = np.nan
    expected = method(X[alive], WATER[alive])
    with pytest.raises(ValueError, match='nan_policy="omit"'):
        expected.model.apply(x, WATER)
    masked = np.ma.array(X, mask=np.isnan(x))
    for call in (
        lambda: method(x, WATER, nan_policy="omit"),
        lambda: method(masked, WATER),
        lambda: expected.model.apply(x, WATER, nan_policy="omit"),
        lambda: expected.model.apply(masked, WATER),
    ):
        with pytest.warns(sx.BaselineWarning, match="1 of 12 spectra .* left out"):
            fit = call()
        assert_close(fit.baseline[alive], expected.baseline, 1e-9)
        assert np.isnan(fit.baseline[5]).all()
    with pytest.raises(ValueError, match="every spectrum"):
        method(X * np.nan, WATER, nan_policy="omit")


@FRAMEWORK
@pytest.mark.filterwarnings("ignore:.*left out")
def test_a_dead_spectrum_spares_the_gradients_of_the_others():
    x = torch.tensor(np.r_[X, np.full((1, 40), np.nan)], requires_grad=True)
    sx.spbcn(x, np.r_[WATER, 1], nan_policy="omit").baseline[:12].square().sum().backward()
    alone = torch.tensor(X, requires_grad=True)
    sx.spbcn(alone, WATER).baseline.square().sum().backward()
    assert_close(x.grad[:12].numpy(), alone.grad.numpy(), 1e-10)
