"""SPBCI's ridge solve by the Gram matrix, against 50 digits."""

import functools

import numpy as np
import pytest

from spbc_xp._base.arrays import to_numpy
from spbc_xp._mathematics.ridge import RidgeGram, RidgeSvd, factored
from tests.optional import mpmath
from tests.references import assert_close


@functools.cache
def problem(shape, is_centred, ridge):
    """Singular values that span ten decades. Centred data has no leading component."""
    rng, rank = np.random.default_rng(0), min(shape)
    left, right = (np.linalg.qr(rng.normal(size=(size, rank)))[0] for size in shape)
    sigma = np.logspace(0, -10, rank)
    sigma[1] = 0.999 if is_centred else sigma[1]
    X = left * sigma @ right.T
    A, V = X @ rng.normal(size=(shape[1], 2)), ridge**2 * rng.normal(size=(shape[1], 2))
    A += 0.01 * rng.normal(size=A.shape)
    with mpmath.workdps(50):
        x, a, v = (mpmath.matrix(values.tolist()) for values in (X, A, V))
        matrix = x.T * x + float(ridge * np.linalg.norm(X, 2)) ** 2 * mpmath.eye(shape[1])
        inverse = matrix**-1
        solutions = inverse * (x.T * a), inverse * (x.T * a + v)
        return X, A, V, *(np.array(w.tolist(), float) for w in solutions)


@pytest.mark.parametrize("ridge", [1e-6, 1e-3, 10.0])
@pytest.mark.parametrize("is_centred", [False, True])
@pytest.mark.parametrize("shape", [(40, 16), (12, 20)])
def test_it_is_as_accurate_as_the_svd(backend, shape, is_centred, ridge):
    X, A, V, plain, with_extra = problem(shape, is_centred, ridge)
    solver = factored(backend.asarray(X), ridge, solves=1)
    assert isinstance(solver, RidgeGram)
    tolerance = 1e-14 / min(ridge, 0.1)
    assert_close(to_numpy(solver.solve(backend.asarray(A))), plain, tolerance, plain)
    found = solver.solve(backend.asarray(A), backend.asarray(V))
    assert_close(to_numpy(found), with_extra, tolerance, with_extra)


@pytest.mark.parametrize(("ridge", "solves"), [(0.0, 1), (1e-7, 1), (1e-3, 500)])
def test_a_tiny_ridge_or_a_long_loop_takes_the_svd(ridge, solves):
    assert isinstance(factored(np.eye(3), ridge, solves), RidgeSvd)
