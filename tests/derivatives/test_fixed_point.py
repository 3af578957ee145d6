"""The derivative of a settled reweighting, against finite differences and every pass."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch

import spbc_xp as sx
from spbc_xp._engines import choice
from spbc_xp._mathematics import fixed_point
from spbc_xp._mathematics.problem import Execution, Penalty, RightHandSide, System
from spbc_xp._mathematics.rules import RULES
from tests import references
from tests.derivatives.slopes import check, gradients, saved_for_backward
from tests.engines.cuda import host_gpu
from tests.references import assert_close, peaks, uneven

pytestmark = pytest.mark.filterwarnings("ignore:.*did not converge")
TIGHT = {"tol": 1e-12, "max_iter": 2000}
IMPLICIT = {"gradient": "implicit"}
N = 48
CANDIDATES = sx.datasets.simulate(12, N, peak_width=0.02, noise=0.05).spectra
STIFFNESS = np.random.default_rng(0).uniform(0.5, 2, N)
CASES = {
    "plain": {},
    "order 1, down": {"diff_order": 1, "peaks": "down"},
    "uneven": {
        "positions": np.repeat(uneven(N - 1), [2] + [1] * (N - 2))[::-1],
        "breaks": [20],
        "exclude": np.arange(N) % 17 == 3,
        "weights": STIFFNESS,
    },
}


def settling(method, lam, **options):
    """Some spectra swap a point to and fro for ever, and so have no fixed point."""
    converged = method(CANDIDATES, lam=lam, **options).converged.reshape(-1, len(CANDIDATES))
    spectra = CANDIDATES[converged.all(axis=0)][:3]
    assert len(spectra) == 3
    return spectra


def by_log_lam(method, X, lam, **options):
    """For the mean square of each corrected spectrum; and the gradient by X."""
    x = torch.tensor(X, requires_grad=True)
    log = torch.zeros(len(X), 1, dtype=x.dtype, requires_grad=True)
    fit = method(x, lam=lam, stiffness=log.exp(), **IMPLICIT | options)
    fit.corrected.square().mean(1).sum().backward()
    return log.grad[:, 0].numpy(), x.grad.numpy(), fit.converged.numpy()


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("method", [sx.arpls, sx.psalsa])
def test_against_finite_differences(library, method, case):
    options, lam = CASES[case] | TIGHT, np.array([30.0, 300.0])
    X = settling(method, lam, stiffness=STIFFNESS, **options)

    def run(x, lam, stiffness):
        return method(x, lam=lam, stiffness=stiffness, **IMPLICIT, **options)

    check(library, run, X, lam, STIFFNESS, tolerance=1e-3)


@pytest.mark.parametrize(
    ("method", "p", "options"),
    [
        (sx.asls, 0.05, {"max_iter": 2}),
        (sx.asls, 0.5, TIGHT),
        (sx.psalsa, 0.3, {"k": 0.2, **TIGHT, **IMPLICIT}),
    ],
)
def test_the_gradient_by_p(library, method, p, options):
    def run(x, p):
        return method(x, lam=1e2, p=float(p) if isinstance(x, np.ndarray) else p, **options)

    check(library, run, CANDIDATES[:3], np.array(p), tolerance=1e-3)


def test_the_cookie_spectra_get_the_right_sign(cookie, library):
    X, probe = cookie.X[:16], sx.arpls(cookie.X[:16]).corrected * (2 / 16 / 700)
    (found,) = gradients(
        library, lambda lam: sx.arpls(X, lam=lam, **IMPLICIT), [np.array(1e5)], probe
    )
    assert 1e5 * found == pytest.approx(
        by_log_lam(sx.arpls, X, 1e5, gradient="exact")[0].mean(), 0.1
    )
    assert found < 0 < by_log_lam(sx.arpls, X, 1e5, gradient="fixed")[0].mean()


@pytest.mark.parametrize(("method", "lam"), [(sx.arpls, 1e3), (sx.arpls, 1e5), (sx.psalsa, 1e5)])
def test_settled_cookie_spectra_agree_with_every_pass(cookie, method, lam):
    X, options = cookie.X[:16], {"tol": 1e-9, "max_iter": 400}
    found, by_x, converged = by_log_lam(method, X, lam, **options)
    exact, exact_by_x, _ = by_log_lam(method, X, lam, gradient="exact", **options)
    assert converged.sum() >= 8
    np.testing.assert_allclose(found[converged], exact[converged], rtol=1e-2)
    for row, expected in zip(by_x[converged], exact_by_x[converged], strict=True):
        assert_close(row, expected, 1e-2, expected)
    narrow = by_log_lam(method, X.astype("f4"), lam, tol=1e-5, max_iter=400)[0]
    assert np.median(np.abs(narrow / found - 1)) < 2e-2


@pytest.mark.parametrize("path", ["kernel", "portable", "emulated gpu"])
@pytest.mark.parametrize("count", [1, 6])
def test_solves_take_signed_weights_even_if_the_matrix_is_indefinite(monkeypatch, path, count):
    """At lam = 1 the determinant changes sign some times, and then outgrows any float."""
    rng, n = np.random.default_rng(4), 700
    weights, side = rng.uniform(0.5, 1, (count, n)), rng.normal(size=(count, n))
    for row, runs in zip(weights, range(1, 7), strict=False):
        row[[20 * j + i for j in range(runs) for i in (5, 6, 7)]] = -1.7
    matrices = [np.diag(h) + references.penalty(n, 2) for h in weights]
    assert np.linalg.slogdet(matrices[0]).sign < 0
    if path == "emulated gpu":
        host_gpu.install(monkeypatch)
    lam, h, b = (torch.tensor(v[None]) for v in (np.ones((1, 1)), weights, side))
    z = choice.solve(
        System(Penalty(2, lam), h), RightHandSide(b), Execution(path != "portable")
    ).baselines
    expected = np.linalg.solve(np.array(matrices), side[..., None])[..., 0]
    assert_close(z[0], expected, 1e-8, expected)


def test_a_spectrum_that_is_tipping_over_does_not_swamp_its_batch():
    X = sx.datasets.simulate(80, 1024).spectra
    found, _, converged = by_log_lam(sx.arpls, X, 1e7)
    assert 0 < (~converged).sum() < 40
    assert np.abs(found[~converged]).max() < 100 * np.median(np.abs(found))


@pytest.mark.parametrize("method", [sx.arpls, sx.psalsa])
def test_neither_units_nor_neighbours_matter(method):
    X = np.r_[CANDIDATES[:4], np.zeros((1, N)), np.full((1, N), 3.0)].astype("f4")

    def by_x(x):
        x = torch.tensor(x, requires_grad=True)
        z = method(x, lam=torch.tensor(1e2), max_iter=12, **IMPLICIT).baseline
        return torch.autograd.grad(z, x, torch.tensor(STIFFNESS).float().expand_as(z))[0]

    expected = by_x(X)
    assert expected.isfinite().all()
    for factor in (2.0**-70, 2.0**70):
        assert_close(by_x(X * factor), expected, 1e-3, expected)
    assert_close(torch.cat([by_x(row[None]) for row in X]), expected, 1e-3, expected)


@pytest.mark.parametrize("gradient", ["fixed", "implicit"])
def test_a_gradient_changes_no_value_and_its_memory_does_not_grow(gradient):
    def saved(max_iter):
        lam = torch.tensor(1e2, dtype=torch.float64, requires_grad=True)
        options = {"max_iter": max_iter, "tol": 0}
        with saved_for_backward() as sizes:
            z = sx.arpls(CANDIDATES, lam=lam, gradient=gradient, **options).baseline
        np.testing.assert_array_equal(z.detach(), sx.arpls(CANDIDATES, lam=1e2, **options).baseline)
        return sum(sizes)

    assert 0 < saved(2) == saved(60)


@pytest.mark.parametrize("gradient", ["auto", "implicit"])
def test_every_transform_of_torch_gives_the_same_gradient(gradient):
    def loss(x, lam, p, engine="auto"):
        fits = (
            sx.arpls(x, lam=lam, max_iter=6, engine=engine, gradient=gradient),
            sx.psalsa(x, lam=lam, p=p, max_iter=6, engine=engine, gradient=gradient),
        )
        return sum(fit.corrected.square().sum() for fit in fits)

    inputs = [torch.tensor(v, dtype=torch.float64) for v in (CANDIDATES[:3], 1e2, 0.3)]

    def by_autograd(function, given=inputs):
        leaves = [v.clone().requires_grad_() for v in given]
        return torch.autograd.grad(function(*leaves), leaves)

    expected, every = by_autograd(loss), (0, 1, 2)
    torch.compiler.reset()
    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(by_autograd(compiled), expected)
    forward = torch.func.jacfwd(lambda lam, p: loss(inputs[0], lam, p, "portable"), (0, 1))
    torch.testing.assert_close(forward(*inputs[1:]), expected[1:])
    for axes in ((0, None, None), (None, 0, 0)):
        given = [
            v if a is None else torch.stack([v / 2, v]) for v, a in zip(inputs, axes, strict=True)
        ]
        mapped = torch.func.vmap(torch.func.grad(loss, every), axes)(*given)
        torch.testing.assert_close(tuple(g[1] for g in mapped), expected)


@pytest.mark.parametrize("gradient", ["auto", "implicit"])
def test_jax_maps_the_gradient_over_lams_and_devices(gradient):
    def loss(lam, x):
        return (sx.arpls(x, lam=lam, gradient=gradient).corrected ** 2).sum()

    X, lams, rows = CANDIDATES[:4], jnp.array([1e2, 1e3]), jax.sharding.PartitionSpec("rows")
    expected = [
        by_log_lam(sx.arpls, X, float(lam), gradient=gradient)[0].sum() * N / lam for lam in lams
    ]
    assert_close(jax.jit(jax.vmap(jax.grad(loss), (0, None)))(lams, X), expected, 1e-9)
    sharded = jax.shard_map(
        lambda lam, x: loss(lam, x)[None],
        mesh=jax.sharding.Mesh(np.array(jax.devices("cpu")[:2]), ("rows",)),
        in_specs=(jax.sharding.PartitionSpec(), rows),
        out_specs=rows,
    )
    slope = jax.jit(jax.grad(lambda lam: sharded(lam, X).sum()))(lams[0])
    assert_close(slope, expected[0], 1e-9)


@pytest.mark.parametrize("method", [sx.airpls, sx.aspls, sx.iarpls, sx.lsrpls])
def test_learning_lam_through_a_rule_that_jumps_warns(method):
    X, lam = peaks(3, 24)[0], torch.tensor(1e2, requires_grad=True)
    with pytest.warns(sx.BaselineWarning, match="jumps as lam changes.*use arpls"):
        method(X, lam=lam)
    with pytest.warns(sx.BaselineWarning, match="jumps as lam changes"):
        method(X, stiffness=lam)
    with pytest.warns(sx.BaselineWarning, match="jumps as lam changes"):
        jax.eval_shape(jax.grad(jax.jit(lambda lam: method(X, lam=lam).baseline.sum())), 1e2)
    # These would raise, if they warned.
    method(torch.tensor(X, requires_grad=True), lam=lam.detach())
    jax.eval_shape(jax.grad(jax.jit(lambda x, lam: method(x, lam=lam).baseline.sum())), X, 1e2)
    with pytest.raises(ValueError, match="needs weights that settle"):
        method(X, gradient="implicit")


def test_every_rule_either_settles_or_is_known_to_jump():
    assert sorted(["asls", *fixed_point.RESPONSES, *fixed_point.NO_FIXED_POINT]) == sorted(RULES)


@pytest.mark.parametrize("options", [TIGHT, {"gradient": "auto", "max_iter": 4}])
def test_the_cuda_kernels_give_the_same_gradient(monkeypatch, options):
    X = settling(sx.arpls, 1e2, **TIGHT)
    expected = by_log_lam(sx.arpls, X, 1e2, **options)
    host_gpu.install(monkeypatch)
    for found, wanted in zip(by_log_lam(sx.arpls, X, 1e2, **options)[:2], expected, strict=False):
        assert_close(found, wanted, 1e-7, wanted)


def test_a_bad_p_is_refused_or_gives_nan():
    X = torch.tensor(CANDIDATES[:3])
    with pytest.raises(ValueError, match="p must be above 0 and below 1"):
        sx.asls(X, p=torch.tensor(1.0))
    with pytest.raises(ValueError, match=r"p has shape \(3,\)"):
        sx.asls(X, p=torch.full((3,), 0.1))
    fits = torch.func.vmap(lambda p: sx.asls(X, p=p))(torch.tensor([0.1, 1.5]))
    assert fits.baseline.isnan().all(dim=(1, 2)).tolist() == [False, True]
