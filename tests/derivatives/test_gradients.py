"""Derivatives in torch and JAX against finite differences of the NumPy result."""

import jax
import numpy as np
import pytest
import torch

import spbc_xp as sx
from tests.data_sets import TALL, load
from tests.derivatives.slopes import check, gradients, saved_for_backward
from tests.references import assert_close, peaks, uneven

pytestmark = pytest.mark.filterwarnings("ignore:.*did not converge", "ignore:.*dwarf")
X, A = peaks(5, 24)
A3 = np.c_[A, A**2, np.sin(5 * A)]
H = np.random.default_rng(1).uniform(0.2, 2, X.shape)
LAM = np.array([0.5, 300.0])
EXCLUDE = np.arange(24) == 9


@pytest.mark.parametrize("order", [1, 2])
def test_eilers(library, engine, order):
    options = {"diff_order": order, "engine": engine}
    check(library, lambda x, lam: sx.eilers(x, lam=lam, **options), X, LAM)
    check(library, lambda x, lam, h: sx.eilers(x, lam=lam, weights=h, **options), X, LAM, H)


AXIS = {"positions": np.repeat(uneven(20), [2, 1, 1, 1, 1] * 4)[::-1], "breaks": [10]}


@pytest.mark.parametrize(("order", "shape"), [(1, (24,)), (2, (5, 24)), (2, (5, 1))])
def test_stiffness_on_an_uneven_axis(library, engine, order, shape):
    def run(x, lam, h, stiffness):
        options = {"diff_order": order, "engine": engine, **AXIS}
        return sx.eilers(x, lam=lam, weights=h, stiffness=stiffness, **options)

    check(library, run, X, np.array([0.5, 3.0]), H, np.random.default_rng(2).uniform(1, 9, shape))


@pytest.mark.parametrize(
    ("method", "analytes", "options"),
    [
        (sx.asls, [], {}),
        (sx.arpls, [], {"gradient": "exact", "max_iter": 2}),
        (sx.spbcn, [A], {"breaks": [9]}),
        (sx.spbci, [A3], {"ridge": 0.05}),
    ],
)
def test_every_kind_of_method_on_a_shuffled_axis(library, method, analytes, options):
    positions = np.random.default_rng(3).permutation(uneven(24))

    def run(x, lam, stiffness):
        return method(x, *analytes, lam=lam, stiffness=stiffness, positions=positions, **options)

    check(library, run, X, np.array(30.0), H[0], tolerance=1e-4)


@pytest.mark.parametrize("name", ["X", "lam", "weights", "stiffness"])
def test_one_argument_alone_may_vary(library, name):
    given = {"X": X, "lam": np.array(3.0), "weights": H, "stiffness": H[0], **AXIS}
    check(library, lambda value: sx.eilers(**given | {name: value}), given[name])


@pytest.mark.parametrize("lam", [1e-3, 1e2, 1e7, 1e12])
def test_the_gradient_by_stiffness_holds_in_float32(library, lam):
    x, probe = peaks(4, 1000)[0] + 20, peaks(4, 1000, seed=1)[0] - 2

    narrow, wide = (
        gradients(
            library,
            lambda x, stiffness: sx.eilers(x, lam=lam, stiffness=stiffness),
            [x.astype(dtype), np.ones(1000, dtype)],
            probe.astype(dtype),
        )[1]
        for dtype in ("f4", "f8")
    )
    assert_close(narrow, wide, 2e-2, wide)


def test_second_derivatives_by_the_penalty():
    def run(x, h, lam, stiffness):
        axis = {"positions": [0, 1, 1, 3, 4.5, 5, 7, 8], "breaks": [5]}
        return sx.eilers(x, weights=h, lam=lam, stiffness=stiffness, **axis).baseline

    inputs = X[:2, :8], H[:2, :8], np.array([2.0]), H[2, :8]
    tensors = [torch.tensor(v, requires_grad=True) for v in inputs]
    assert torch.autograd.gradgradcheck(run, tensors)
    every = (0, 1, 2, 3)
    by_jax = jax.jit(jax.hessian(lambda *v: (run(*v) ** 2).sum(), every))(*inputs)
    by_torch = torch.func.jacrev(torch.func.grad(lambda *v: run(*v).square().sum(), every), every)
    for found, expected in zip(
        jax.tree.leaves(by_jax), jax.tree.leaves(by_torch(*tensors)), strict=True
    ):
        assert_close(found, expected.detach(), 1e-9)


def test_shared_weights_and_exclusion(library):
    check(library, lambda x, h: sx.eilers(x, lam=LAM, weights=h, exclude=EXCLUDE), X, H[0])


def test_asls(library, engine):
    check(library, lambda x, lam: sx.asls(x, lam=lam, exclude=EXCLUDE, engine=engine), X, LAM)


def test_starting_weights_matter_when_there_is_one_solve(library):
    check(library, lambda x, h: sx.asls(x, lam=10.0, weights=h, max_iter=0), X, H)


@pytest.mark.filterwarnings("ignore:.*jumps as lam changes")
@pytest.mark.parametrize("method", [sx.airpls, sx.arpls, sx.iarpls, sx.lsrpls, sx.psalsa])
def test_exact_gradients_of_the_other_rules(library, method):
    def run(x, lam, h):
        return method(x, lam=lam, weights=h, max_iter=3, exclude=EXCLUDE, gradient="exact")

    check(library, run, X, np.array([30.0, 300.0]), H, step=1e-7, tolerance=1e-4)


def test_the_final_weights_can_be_held_fixed(library):
    """Then z is linear in x, so the gradient's product with x gives back the loss."""
    (gradient,) = gradients(library, lambda x: sx.arpls(x, lam=1e2, gradient="fixed"), [X], H)
    assert np.sum(gradient * X) == pytest.approx(np.sum(sx.arpls(X, lam=1e2).corrected * H))
    (exact,) = gradients(library, lambda x: sx.arpls(x, lam=1e2, gradient="exact"), [X], H)
    assert np.abs(gradient - exact).max() > 1e-2


@pytest.mark.parametrize(
    ("method", "analytes", "options"),
    [
        (sx.spbcn, A3, {"exclude": EXCLUDE}),
        (sx.spbcn, A, {"solver": "als", "diff_order": 2}),
        (sx.spbci, A, {"diff_order": 2, "exclude": EXCLUDE}),
        (sx.spbci, A3, {"ridge": 0.05, "max_iter": 2}),
        (sx.spbci, A, {"ridge": 0.05, "shrink": 1.0, "tol": 1e-11}),
    ],
)
def test_supervised(library, method, analytes, options):
    check(library, lambda x, a, lam: method(x, a, lam=lam, **options), X, analytes, np.array(30.0))


@pytest.mark.parametrize("method", [sx.spbcn, sx.spbci])
@pytest.mark.parametrize("name", [TALL, "tecator.csv"])
def test_rank_deficient_spectra(library, method, name):
    data = load(name)
    _, inverse, counts = np.unique(data.X, axis=0, return_inverse=True, return_counts=True)
    twins = counts[inverse] > 1
    for rows in (twins, slice(None)):
        check(library, method, data.X[rows], data.water[rows], step=1e-7, tolerance=1e-4)


@pytest.mark.parametrize("method", [sx.spbcn, sx.spbci])
def test_collinear_analytes(library, method):
    check(library, lambda x, a: method(x, a[:, None] * (a[:2] * 0 + 1)), X, A)


@pytest.mark.parametrize("lam", [1e2, 1e8, 1e12])
def test_the_gradient_by_lam_holds_in_float32(library, lam):
    x, probe = peaks(4, 3000)[0], peaks(4, 3000, seed=1)[0] - 2

    def by_lam(dtype):
        inputs = [x.astype(dtype), np.array(lam, dtype)]
        return (
            lam
            * gradients(library, lambda x, lam: sx.eilers(x, lam=lam), inputs, probe.astype(dtype))[
                1
            ]
        )

    assert by_lam("f4") == pytest.approx(by_lam("f8"), rel=1e-2, abs=1e-2)


def test_second_derivatives_of_a_solve():
    inputs = [torch.tensor(v, requires_grad=True) for v in (X[:2, :6], H[:2, :6], LAM)]
    assert torch.autograd.gradgradcheck(
        lambda x, h, lam: sx.eilers(x, weights=h, lam=lam).baseline, inputs
    )


def test_numpy_spectra_follow_a_differentiated_lam():
    by_jax = jax.grad(lambda lam: (sx.eilers(X, lam=lam).baseline ** 2).sum())(30.0)
    lam = torch.tensor(30.0, dtype=torch.float64, requires_grad=True)
    sx.eilers(X, lam=lam).baseline.square().sum().backward()
    assert_close(lam.grad, by_jax, 1e-9, by_jax)


def test_memory_for_the_gradient_does_not_grow_with_the_passes():
    def saved(max_iter):
        x = torch.tensor(X, requires_grad=True)
        with saved_for_backward() as sizes:
            sx.arpls(x, max_iter=max_iter, tol=0)
        return sum(sizes)

    assert 0 < saved(2) == saved(40)
