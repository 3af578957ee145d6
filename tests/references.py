"""Slow, literal versions of the mathematics. Nothing here uses spbc_xp."""

import mpmath
import numpy as np
import pybaselines


def penalty(n, order):
    D = np.diff(np.eye(n), order, axis=0)
    return D.T @ D


def smooth(X, lam, order, weights=None):
    h = np.ones(X.shape[-1]) if weights is None else weights
    return np.linalg.solve(np.diag(h) + lam * penalty(len(h), order), (h * X).T).T


def smooth_exactly(x, weights, lam, order):
    """Banded Gaussian elimination with 60 digits."""
    n, stencil = len(x), {1: (1, -1), 2: (1, -2, 1)}[order]
    with mpmath.workdps(60):
        M = [{i: mpmath.mpf(float(weights[i]))} for i in range(n)]
        b = [M[i][i] * float(x[i]) for i in range(n)]
        for row in range(n - order):
            for i, u in enumerate(stencil, row):
                for j, v in enumerate(stencil, row):
                    M[i][j] = M[i].get(j, 0) + mpmath.mpf(lam) * u * v
        for i in range(n):
            band = range(i + 1, min(n, i + order + 1))
            for j in band:
                ratio = M[j][i] / M[i][i]
                b[j] -= ratio * b[i]
                for k in band:
                    M[j][k] -= ratio * M[i][k]
        for i in reversed(range(n)):
            b[i] = (b[i] - sum(v * b[j] for j, v in M[i].items() if j > i)) / M[i][i]
        return np.array(b, dtype=float)


def algorithm_1(X, A, lam, order, passes=3):
    A, Z = A.reshape(len(X), -1), np.zeros_like(X)
    for _ in range(passes):
        Z = smooth(X - A @ np.linalg.pinv(A) @ (X - Z), lam, order)
    return Z


def _z_step(X, A, W, lam, order, shrink):
    """(W Wᵀ + lam C + shrink I)⁺ W, as the least squares problem whose normal matrix that is."""
    n, p = W.shape
    stack = np.vstack([W.T, np.sqrt(lam) * np.diff(np.eye(n), order, axis=0)])
    if shrink:
        return (X @ W - A) @ np.linalg.solve(stack.T @ stack + shrink * np.eye(n), W).T
    return (X @ W - A) @ np.linalg.lstsq(stack, np.eye(len(stack), p), rcond=1e-12)[0].T


def algorithm_2(X, A, lam, order, ridge=1e-3, shrink=0.0, passes=1):
    A, Z, n = A.reshape(len(X), -1), np.zeros_like(X), X.shape[1]
    tau = ridge * np.linalg.norm(X, 2)
    for _ in range(passes):
        B = X - Z
        W = np.linalg.solve(B.T @ B + tau**2 * np.eye(n), B.T @ A)
        Z = _z_step(X, A, W, lam, order, shrink)
    return Z


def supplement(X, A, lam, order, passes, ridge=1e-3):
    A, Z, n = A.reshape(len(X), -1), np.zeros_like(X), X.shape[1]
    gram = X.T @ X + (ridge * np.linalg.norm(X, 2)) ** 2 * np.eye(n)
    W = np.zeros((n, A.shape[1]))
    for _ in range(passes):
        W = np.linalg.solve(gram, X.T @ A + (X - Z).T @ Z @ W + Z.T @ (X @ W - A))
        Z = _z_step(X, A, W, lam, order, 0.0)
    return Z


def peer(method, X, **options):
    """pybaselines, a spectrum at a time."""
    fitter = pybaselines.Baseline()
    return np.array([getattr(fitter, method)(x, **options)[0] for x in X])


def peaks(m=6, n=90, seed=0):
    """Small noisy spectra, and an analyte that sets the height of one of their peaks."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, n)
    heights = rng.uniform(0.5, 2, (m, 2))
    X = heights @ np.exp(-(((t - np.array([[0.3], [0.7]])) / 0.04) ** 2))
    X += rng.uniform(0.5, 1.5, (m, 1)) * (1 + np.sin(2 * t)) + 0.02 * rng.normal(size=(m, n))
    return X, heights[:, 0]


def assert_close(actual, expected, tolerance, scale=1.0):
    """The largest error is at most `tolerance` times max|scale|."""
    assert np.shape(actual) == np.shape(expected)
    error = np.abs(np.asarray(actual) - np.asarray(expected)).max() / np.abs(scale).max()
    assert error <= tolerance, f"{error:.2e} > {tolerance:.0e}"
