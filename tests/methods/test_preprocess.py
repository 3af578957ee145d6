import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.signal import savgol_filter

import spbc_xp as sx
from spbc_xp._base.arrays import to_numpy
from spbc_xp._methods.savgol import savgol
from spbc_xp._methods.scatter import emsc, msc, normalize, snv
from tests.optional import FRAMEWORK, jax, torch
from tests.references import assert_close, uneven

X = 2 + sx.datasets.simulate(6, 50, peak_width=0.03).spectra
MEAN = X.mean(axis=0)


def by_least_squares(x, reference, order, t, others=(), used=slice(None)):
    design = np.column_stack([np.vander(t - t.mean(), order + 1), *others, reference])
    c = np.linalg.lstsq(design[used], x[:, used].T)[0].T
    return (x - c[:, :-1] @ design[:, :-1].T) / c[:, -1:]


def each_step(x):
    return [snv(x), normalize(x), savgol(x, 7, 2, 1), msc(x, MEAN), emsc(x, MEAN)]


EXPECTED = [
    (X - X.mean(axis=1, keepdims=True)) / X.std(axis=1, keepdims=True),
    X / np.linalg.norm(X, axis=1, keepdims=True),
    savgol_filter(X, 7, 2, 1),
    *(by_least_squares(X, MEAN, order, np.arange(50.0)) for order in (0, 2)),
]


def test_every_backend(backend, dtype):
    if backend.engine == "portable" or (backend.name, dtype) == ("jax", "float32"):
        pytest.skip("there is one engine, and eager JAX compiles each operation anew")
    x = backend.asarray(X, dtype)
    results = (jax.jit(each_step) if "jit" in backend.name else each_step)(x)
    for found, expected in zip(results, EXPECTED, strict=True):
        assert (type(found), found.dtype, found.device) == (type(x), x.dtype, x.device)
        assert_close(to_numpy(found), expected, 1e-11 if dtype == "float64" else 2e-5, X)


@pytest.mark.parametrize("mode", ["interp", "nearest", "mirror"])
def test_savgol_matches_scipy(mode):
    for window, degree, deriv in itertools.product((1, 5, 17, 49), range(4), range(3)):
        if deriv <= degree < window:
            expected = savgol_filter(X, window, degree, deriv, delta=-0.5, mode=mode)
            assert_close(savgol(X, window, degree, deriv, delta=-0.5, mode=mode), expected, 1e-9)
    pieces = [savgol_filter(part, 9, 2, mode=mode) for part in np.split(X, [20], axis=1)]
    assert_close(savgol(X, 9, breaks=[20], mode=mode), np.hstack(pieces), 1e-12)


def test_agreement_with_chemotools():
    derivative, scale, scatter = (
        pytest.importorskip(f"chemotools.{name}") for name in ("derivative", "scale", "scatter")
    )
    for ours, theirs in (
        (snv(X), scatter.StandardNormalVariate()),
        (normalize(X, "l1"), scale.NormScaler(1)),
        (normalize(X), scale.NormScaler(2)),
        (savgol(X, 9, 2, 1, mode="nearest"), derivative.SavitzkyGolay(9, 2, 1)),
        (msc(X, MEAN), scatter.MultiplicativeScatterCorrection()),
        (emsc(X, MEAN), scatter.ExtendedMultiplicativeScatterCorrection(order=2)),
    ):
        assert_close(ours, theirs.fit_transform(X), 1e-8)


def test_emsc_follows_positions_interferents_and_exclusions():
    t, water, exclude = uneven(50), np.sin(np.arange(50.0)), np.arange(50) % 7 == 0
    options = {"poly_order": 3, "positions": t, "interferents": water, "exclude": exclude}
    expected = by_least_squares(X, MEAN, 3, t, [water], ~exclude)
    assert_close(emsc(X, MEAN, **options), expected, 1e-9)
    found = emsc(np.where(exclude, np.nan, X), np.where(exclude, np.nan, MEAN), **options)
    assert_close(found[:, ~exclude], expected[:, ~exclude], 1e-9)


@pytest.mark.parametrize("step", [snv, normalize])
def test_scaling_ignores_units_and_excluded_channels(step):
    exclude = np.arange(50) < 9
    found = step(np.where(exclude, np.inf, X), exclude=exclude)
    assert_close(found[:, 9:], step(X[:, 9:]), 1e-13)
    for unit in (1e-200, 1e200):
        assert_close(step(X * unit), step(X), 1e-13)
    assert_close(step(X.T.reshape(50, 2, 3), axis=0), step(X).T.reshape(50, 2, 3), 1e-13)
    assert not step(np.zeros((2, 9))).any()
    assert not snv(np.full((2, 9), 0.1)).any()


def test_a_labelled_reference_is_paired_by_its_labels():
    table = pd.DataFrame(X, columns=1000 + 2 * np.arange(50))
    assert_close(msc(table, table.mean()[::-1]), EXPECTED[3], 1e-11)


@FRAMEWORK
def test_gradients():
    x, reference = (torch.tensor(v[..., :20], requires_grad=True) for v in (X[:2], MEAN))

    def chain(x, reference):
        return normalize(savgol(snv(x), 5), "l1") + emsc(x, reference)

    assert torch.autograd.gradcheck(chain, (x, reference))
    (chain(x, reference) ** 2).sum().backward()
    by_jax = jax.jit(jax.grad(lambda *arrays: (chain(*arrays) ** 2).sum(), (0, 1)))
    for found, expected in zip(by_jax(X[:2, :20], MEAN[:20]), (x, reference), strict=True):
        assert_close(found, expected.grad, 1e-9, expected.grad.numpy())
    flat = torch.ones(1, 9, requires_grad=True)
    normalize(snv(flat)).sum().backward()
    assert flat.grad.isfinite().all()


@FRAMEWORK
def test_torch_compiles_them_whole():
    reference = torch.tensor(MEAN)

    def chain(x):
        return normalize(savgol(snv(emsc(x, reference)), 7, 2, 1))

    found = torch.compile(chain, fullgraph=True, backend="aot_eager")(torch.tensor(X))
    assert_close(found, chain(X), 1e-11)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: snv(np.where(X > 3, np.nan, X)), "Cover them with exclude"),
        (lambda: snv(X, exclude=np.arange(50) > 0), "exclude less"),
        (lambda: normalize(X, "l3"), "norm must be"),
        (lambda: savgol(X, 8), "odd number"),
        (lambda: savgol(X, 51), "window_length=51"),
        (lambda: savgol(X, 5, 2, 3), "deriv <= polyorder"),
        (lambda: savgol(X, breaks=[3]), "breaks"),
        (lambda: savgol(X, delta=0), "delta"),
        (lambda: msc(X, None), "reference is None"),
        (lambda: msc(X, MEAN[1:]), "each of 50 channels"),
        (lambda: emsc(X, np.arange(50.0)), "gives no scale"),
    ],
)
def test_each_error_names_its_cause(call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call()


def test_a_spectrum_unlike_the_reference_warns():
    with pytest.warns(sx.BaselineWarning, match="6 of 6 spectra do not resemble"):
        msc(-X, MEAN)
