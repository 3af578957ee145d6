import functools

import numpy as np
import pandas as pd
import pytest

import spbc_xp as sx
from tests import references
from tests.backends import CORE, FRAMEWORKS, GPUS
from tests.data_sets import TALL, WIDE, load
from tests.optional import FRAMEWORK, SLOW, slow
from tests.references import assert_close, peaks

TOLERANCE = {"float64": 1e-8, "float32": 1e-3}
REAL_TWIN = {WIDE: "cookie.csv", TALL: "tecator.csv"}
LAMS = [1.0, 1e4, 1e6]
wide_sets = pytest.mark.parametrize("name", [WIDE, *slow(REAL_TWIN[WIDE])])


def analytes_of(name, count):
    data = load(name)
    third = data.flour if name == "cookie.csv" else data.protein
    return np.column_stack([data.water, data.fat, third][:count])


def is_repeat(backend, dtype, name):
    """JAX compiles anew for each shape and dtype, and outside jit for each operation too."""
    if backend == "jax":
        return (dtype, name) != ("float64", WIDE)
    return backend.startswith("jax-jit") and name in REAL_TWIN.values()


def marks_of(backend, name):
    return [FRAMEWORK] * (backend not in CORE) + [SLOW] * (name in REAL_TWIN.values())


def everywhere(names, cases):
    """Each case, which starts with a simulated set, also on its real twin and on each backend."""
    every = [
        pytest.param(backend, dtype, name, *rest, marks=marks_of(backend, name))
        for simulated, *rest in cases
        for name in (simulated, REAL_TWIN[simulated])
        for dtype in TOLERANCE
        for backend in (*CORE, *FRAMEWORKS, *GPUS)
        if not is_repeat(backend, dtype, name)
    ]
    return pytest.mark.parametrize(("backend", "dtype", *names), every, indirect=["backend"])


@functools.cache
def reference(function, name, count, *args, **options):
    return getattr(references, function)(load(name).X, analytes_of(name, count), *args, **options)


@everywhere(
    ("name", "order", "count", "solver"),
    [
        (name, *rest)
        for name in REAL_TWIN
        for rest in [(1, 1, "auto"), (2, 3, "auto"), (2, 1, "als")]
    ],
)
def test_spbcn_matches_algorithm_1(backend, dtype, name, order, count, solver):
    X, A = load(name).X, analytes_of(name, count)
    fit = backend.run(sx.spbcn, X, A, lam=LAMS, diff_order=order, solver=solver, dtype=dtype)
    expected = [reference("algorithm_1", name, count, lam, order) for lam in LAMS]
    assert_close(fit.baseline, expected, TOLERANCE[dtype], X)
    assert fit.converged.tolist() == [True] * 3
    assert fit.n_iter.tolist() == [2 if solver == "als" else 1] * 3


@everywhere(
    ("name", "order", "count"),
    [*((name, order, 1) for name in REAL_TWIN for order in (1, 2)), (WIDE, 2, 3), (TALL, 1, 2)],
)
def test_spbci_matches_algorithm_2(backend, dtype, name, order, count):
    X, lams = load(name).X, LAMS if count > order else LAMS[:1]
    fit = backend.run(
        sx.spbci, X, analytes_of(name, count), lam=lams, diff_order=order, dtype=dtype
    )
    expected = [reference("algorithm_2", name, count, lam, order) for lam in lams]
    assert_close(fit.baseline, expected, TOLERANCE[dtype], X)


@pytest.mark.filterwarnings("ignore:.*dwarf")
@pytest.mark.parametrize("name", [*REAL_TWIN, *slow(*REAL_TWIN.values())])
@pytest.mark.parametrize(("order", "count"), [(1, 1), (2, 1), (1, 2)])
def test_spbci_iterates_as_the_supplement(dtype, name, order, count):
    X = load(name).X
    fit = sx.spbci(X.astype(dtype), analytes_of(name, count), diff_order=order, max_iter=3)
    assert_close(
        fit.baseline, reference("supplement", name, count, 1e4, order, 3), TOLERANCE[dtype], X
    )
    assert (fit.n_iter, fit.converged) == (3, True)


@pytest.mark.filterwarnings("ignore:.*did not converge")
@everywhere(("name", "order", "count"), [(WIDE, 1, 1), (TALL, 2, 2)])
def test_shrink_follows_the_dense_loop(backend, dtype, name, order, count):
    X, options = load(name).X, {"diff_order": order, "shrink": 1.0, "max_iter": 4, "dtype": dtype}
    fit = backend.run(sx.spbci, X, analytes_of(name, count), lam=[1e2, 1e4], **options)
    expected = [
        reference("algorithm_2", name, count, v, order, shrink=1.0, passes=4) for v in (1e2, 1e4)
    ]
    assert_close(fit.baseline, expected, TOLERANCE[dtype], X)


@wide_sets
def test_each_lam_converges_by_itself(name, dtype):
    data = load(name)
    X = data.X.astype(dtype)
    # The simulated set settles more slowly than the default allows. The cookie data must not.
    most, most_if_tight = (5000, 20_000) if name == WIDE else (None, 2000)
    sweep = sx.spbci(X, data.water, lam=LAMS, shrink=1.0, max_iter=most)
    assert sweep.converged.all()
    assert len(set(sweep.n_iter.tolist())) > 1
    tight = sx.spbci(data.X, data.water, lam=LAMS, shrink=1.0, tol=1e-10, max_iter=most_if_tight)
    assert_close(sweep.baseline, tight.baseline, 1e-3, X)
    if dtype == "float64":
        alone = sx.spbci(X, data.water, lam=LAMS[1], shrink=1.0, max_iter=most)
        assert alone.n_iter == sweep.n_iter[1]
        assert_close(alone.baseline, sweep.baseline[1], 1e-10)
    with pytest.warns(sx.BaselineWarning, match="3 of 3 fits did not converge"):
        assert not sx.spbci(X, data.water, lam=LAMS, shrink=1.0, max_iter=3).converged.any()


@pytest.mark.parametrize("seed", range(4))
def test_float32_stops_once_only_rounding_moves_the_baselines(seed):
    """The order of the rows changes the rounding, as another processor would."""
    data = load(WIDE)
    rows = np.random.default_rng(seed).permutation(len(data.X))
    X, a, options = data.X[rows], data.water[rows], {"lam": [1e6, 1e7, 1e8], "shrink": 1.0}
    narrow, wide = sx.spbci(X.astype("f4"), a, **options), sx.spbci(X, a, **options)
    assert (narrow.n_iter <= wide.n_iter + 20).all()
    assert_close(narrow.baseline, wide.baseline, 1e-4, X)


def test_a_sweep_takes_one_svd_of_the_spectra(monkeypatch):
    X, a = peaks()
    shapes, svd = [], np.linalg.svd
    monkeypatch.setattr(np.linalg, "svd", lambda x, **k: shapes.append(x.shape) or svd(x, **k))
    sx.spbci(X, a, lam=LAMS, shrink=1.0, tol=1e-2)
    assert shapes == [X.shape]


@pytest.mark.parametrize("order", [1, 2])
@wide_sets
def test_collinear_and_zero_analytes_add_nothing(name, dtype, order):
    data = load(name)
    X, a = data.X.astype(dtype), data.water
    for method, factor in ((sx.spbcn, 2), (sx.spbci, 2), (sx.spbci, 0)):
        fit = method(X, np.column_stack([0 * a, a, factor * a]), diff_order=order)
        assert_close(fit.baseline, method(X, a, diff_order=order).baseline, TOLERANCE[dtype], X)
    smoothed = sx.eilers(X, diff_order=order).baseline
    assert_close(sx.spbcn(X, 0 * a, diff_order=order).baseline, smoothed, 1e-12)
    assert not sx.spbci(X, 0 * a, diff_order=order).baseline.any()


@pytest.mark.parametrize("method", [sx.spbcn, sx.spbci])
@pytest.mark.parametrize("units", [(1e4, 1e-3), (1e-3, 1e4)])
@wide_sets
def test_analytes_in_unlike_units_survive_float32(name, method, units):
    data = load(name)
    A = np.c_[data.water, data.fat]
    found = method(data.X.astype("f4"), A * units, diff_order=2).baseline
    assert_close(found, method(data.X, A, diff_order=2).baseline, 1e-3, data.X)


def test_categories_are_one_hot_encoded():
    X, a = peaks()
    labels = list("bacabc")
    hot = np.array([[label == level for level in "abc"] for label in labels], float)
    expected = references.algorithm_1(X, hot, 1e4, 1)
    for given in (labels, pd.Series(labels), pd.Categorical([2, 1, 3, 1, 2, 3])):
        assert_close(sx.spbcn(X, given).baseline, expected, 1e-9)
    mixed = sx.spbcn(X, pd.DataFrame({"a": a, "lot": labels}))
    assert_close(mixed.baseline, references.algorithm_1(X, np.c_[a, hot], 1e4, 1), 1e-9)
    swapped = mixed.model.apply(X[:2], pd.DataFrame({"lot": labels[:2], "a": a[:2]}))
    assert_close(swapped.baseline, mixed.baseline[:2], 1e-12)
    with pytest.raises(ValueError, match="category 'z'"):
        mixed.model.apply(X[:1], pd.DataFrame({"a": [1.0], "lot": ["z"]}))


@wide_sets
def test_spbci_warns_when_a_sweep_cannot_depend_on_lam(name):
    data = load(name)
    for analytes in (data.water, np.c_[data.water, 2 * data.water]):
        with pytest.warns(sx.BaselineWarning, match="lam has no effect.*shrink"):
            fit = sx.spbci(data.X, analytes, lam=LAMS)
        assert_close(fit.baseline[0], fit.baseline[2], 1e-12)


def test_spbci_warns_when_baselines_dwarf_the_spectra():
    data = sx.datasets.simulate()
    with pytest.warns(sx.BaselineWarning, match="dwarf.*ridge"):
        sx.spbci(data.spectra[:80], data.analytes["a"][:80])


def test_the_corn_spectra_are_dwarfed_at_a_larger_ridge():
    corn = load("corn_m5.csv")
    with pytest.warns(sx.BaselineWarning, match="dwarf.*ridge"):
        sx.spbci(corn.X, corn.protein, ridge=1e-2)


def test_without_ridge_few_spectra_get_no_baseline():
    X, a = peaks()
    assert_close(sx.spbci(X, a, ridge=0).baseline, 0 * X, 1e-9)


@pytest.mark.parametrize("method", [sx.spbcn, sx.spbci])
def test_omit_drops_a_channel_for_all_and_says_so(method):
    X, a = peaks()
    expected = method(X, a, exclude=np.arange(90) == 7).baseline
    X[2, 7] = np.nan
    with pytest.warns(sx.BaselineWarning, match="1 channel.*dropped"):
        assert_close(method(X, a, nan_policy="omit").baseline, expected, 1e-12)
