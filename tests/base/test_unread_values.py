"""Where values cannot be read, a result is that of the host, or NaN where the host would refuse."""

import jax
import numpy as np
import pytest
import torch

import spbc_xp as sx
from spbc_xp._base.arrays import to_numpy
from tests.backends import GPUS, Backend
from tests.engines.cuda import host_gpu
from tests.references import assert_close, peaks

X, A = peaks(12, 40)
TIMES = np.column_stack([1_700_000_000 + 60 * np.arange(12), np.eye(2)[np.arange(12) % 2]])


@pytest.fixture(params=["posing", "posing with kernels", "jit", *GPUS])
def unread(request, monkeypatch):
    """Runs a function on arrays whose values the library may not look at."""
    if request.param == "jit":
        return lambda function, *arrays: np.asarray(jax.jit(function)(*arrays))
    if "posing" in request.param:
        host_gpu.hide_values(monkeypatch)
    if "kernels" in request.param:
        host_gpu.install(monkeypatch)
    put = Backend("torch" if "posing" in request.param else request.param).convert
    return lambda function, *arrays: to_numpy(function(*map(put, arrays)))


def spbcn(x, a, **options):
    return sx.spbcn(x, a, **options).baseline


@pytest.mark.parametrize("dtype", ["float64", "int64", "int32"])
def test_timestamps_beside_classes_keep_their_precision(unread, dtype):
    x, a, fit = X.astype("f4"), TIMES.astype(dtype), sx.spbcn(X, TIMES)
    applied = unread(lambda x, a: fit.model.apply(x, a).baseline, x, a)
    for found in (unread(spbcn, x, a), applied, spbcn(x, a)):
        assert found.dtype == "f4"
        assert_close(found, fit.baseline, 1e-6, X)


def test_a_model_that_was_fitted_there_keeps_its_precision(unread):
    def applied(x, a):
        return sx.spbcn(x, a).model.apply(x[:1], TIMES[:1]).baseline

    assert_close(unread(applied, X.astype("f4"), TIMES), spbcn(X, TIMES)[:1], 1e-6, X)


def test_coefficients_do_not_vanish_without_a_trace(unread):
    x, expected = (1e-20 * X).astype("f4"), 1e-20 * spbcn(X, A)
    on_host = unread(lambda x: spbcn(x, (1e25 * A).astype("f4")), x)
    for found in (on_host, unread(spbcn, x, 1e25 * A), unread(spbcn, x, 1e-60 * A)):
        assert_close(found, expected, 1e-5, x)
    assert np.isnan(unread(spbcn, x, (1e25 * A).astype("f4"))).all()
    assert_close(unread(spbcn, x, np.c_[1e9 * A, 0 * A].astype("f4")), expected, 1e-5, x)


def test_without_float64_timestamps_are_refused_or_nan():
    with jax.enable_x64(False):
        x, a = jax.numpy.asarray(X), jax.numpy.asarray(TIMES, int)
        assert np.isnan(jax.jit(spbcn)(x, a)).all()
        assert_close(jax.jit(spbcn)(x, a[:, 1:]), spbcn(X, TIMES[:, 1:]), 1e-5, X)
        with pytest.raises(ValueError, match="nearly collinear"):
            spbcn(x, np.asarray(a))


def test_a_float32_layer_does_not_learn_from_timestamps(monkeypatch):
    x, a = torch.tensor(X).float(), torch.tensor(TIMES)
    for analytes, is_nan in ((a, True), (a[:, 1:].long(), False)):
        layer = torch.compile(sx.nn.SupervisedCorrection(), backend="eager")
        assert layer(x, analytes).isnan().all() == is_nan
    host_gpu.hide_values(monkeypatch)
    with pytest.raises(ValueError, match="nearly collinear"):
        sx.nn.SupervisedCorrection().fit(x, a)


DIFFERS, ALL_BUT_ONE = np.eye(12, 40, dtype=bool), np.arange(40) > 0
REFUSED = {
    "spbcn": lambda x: spbcn(x, A, exclude=DIFFERS),
    "spbci": lambda x: sx.spbci(x, A, exclude=DIFFERS).baseline,
    "msc": lambda x: sx.preprocess.msc(x, X[0], exclude=DIFFERS),
    "a flat reference": lambda x: sx.preprocess.msc(x, np.ones(40)),
    "snv": lambda x: sx.preprocess.snv(x, exclude=ALL_BUT_ONE),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_the_host_refuses_is_nan(unread, case):
    with pytest.raises(ValueError, match=r"exclude|reference"):
        REFUSED[case](X)
    assert np.isnan(unread(REFUSED[case], X)).all()


def test_segments_across_breaks_are_not_misplaced_on_a_falling_axis(unread):
    def band(x, positions):
        return sx.rubberband(x, segments=[9], breaks=[25], positions=positions).baseline

    rising = np.arange(40.0)
    assert_close(unread(band, X, rising), band(X, rising), 1e-10)
    assert np.isnan(unread(band, X, -rising)).all()


def test_the_rounding_of_an_even_axis_does_not_make_it_uneven(unread):
    positions = np.linspace(9000, 9010, 40, dtype="f4")
    found = unread(lambda x, t: sx.eilers(x, positions=t).baseline, X, positions)
    assert_close(found, sx.eilers(X).baseline, 1e-10)
