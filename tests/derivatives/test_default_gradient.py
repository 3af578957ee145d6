"""With no option, a gradient is that of what was computed, and a second one is right or raises."""

import jax
import numpy as np
import pytest
import torch

import spbc_xp as sx
from spbc_xp._derivatives import torch_replay
from spbc_xp._mathematics.rules import RULES
from tests.derivatives.slopes import check, gradients, saved_for_backward
from tests.references import assert_close, uneven

pytestmark = pytest.mark.filterwarnings("ignore:.*(did not converge|dwarf|jumps)")
DATA = sx.datasets.simulate(6, 48, peak_width=0.02, noise=0.05)
X, A = DATA.spectra, DATA.analytes["a"]
PROBE = np.random.default_rng(0).normal(size=X.shape)


@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize("data", ["simulated", "cookie"])
def test_every_rule_at_its_defaults_agrees_with_exact(name, data, request):
    x = (
        sx.datasets.simulate(8, 200).spectra
        if data == "simulated"
        else request.getfixturevalue(data).X[:8]
    )
    probe, method = np.random.default_rng(0).normal(size=x.shape), getattr(sx, name)
    (found,), (exact,), (fixed,) = (
        gradients("torch", lambda x, how=how: method(x, **how), [x], probe)
        for how in ({}, {"gradient": "exact"}, {"gradient": "fixed"})
    )
    assert np.median(np.linalg.norm(found - exact, axis=1) / np.linalg.norm(exact, axis=1)) < 1e-6
    if name in ("arpls", "psalsa"):
        assert np.linalg.norm(fixed - exact) > 0.1 * np.linalg.norm(exact)
    layer = torch.tensor(x, requires_grad=True)
    sx.nn.BaselineCorrection(name).double()(layer).backward(torch.tensor(probe))
    assert name == "aspls" or np.median(np.abs(layer.grad.numpy() / exact - 1)) < 1e-2


@pytest.mark.parametrize("name", ["arpls", "airpls"])
def test_against_finite_differences(library, name):
    check(library, lambda x: getattr(sx, name)(x, lam=1e2), X, step=1e-8, tolerance=1e-3)


def test_blocks_of_rows_give_each_input_its_gradient(monkeypatch):
    axis = {"positions": uneven(48)[::-1], "breaks": [20], "exclude": np.arange(48) % 17 == 3}
    given = X, np.array([30.0, 300.0]), np.abs(PROBE) + 0.5, np.abs(PROBE[0]) + 0.5, np.array(0.3)

    def by_all(**how):
        inputs = [torch.tensor(v, requires_grad=True) for v in given]
        settings = dict(zip(("lam", "stiffness", "weights", "p"), inputs[1:], strict=True))
        fit = sx.psalsa(inputs[0], return_weights=True, **settings, **axis, **how)
        return torch.autograd.grad(
            fit.corrected.square().sum() + fit.weights.square().sum(), inputs
        )

    monkeypatch.setattr(torch_replay, "_VALUES_AT_ONCE", 4 * 48 * 2)
    torch.testing.assert_close(by_all(), by_all(gradient="exact"))


def test_the_values_stay_and_no_pass_is_kept():
    with saved_for_backward() as sizes:
        found = sx.arpls(torch.tensor(X, requires_grad=True), lam=1e2).baseline
    np.testing.assert_array_equal(found.detach(), sx.arpls(X, lam=1e2).baseline)
    assert sum(sizes) < 2 * X.size


def test_an_exported_layer_is_short_and_has_the_same_gradient():
    layer, x = sx.nn.BaselineCorrection("airpls", lam=1e2), torch.tensor(X, requires_grad=True)
    program = torch.export.export(layer, (x,))
    assert len(program.graph.nodes) < 100
    found, expected = (
        torch.autograd.grad(f(x), x, torch.tensor(PROBE)) for f in (program.module(), layer)
    )
    torch.testing.assert_close(found, expected)


def second_derivatives(library, function):
    """Along one direction, in each of the library's ways."""
    if library == "jax":
        along = jax.jit(lambda s: (function(X + s * PROBE).corrected ** 2).sum())
        return [lambda: jax.grad(jax.grad(along))(0.0)]

    def along(s):
        return function(torch.tensor(X) + s * torch.tensor(PROBE)).corrected.square().sum()

    zero = torch.zeros((), dtype=torch.float64)
    twice = torch.func.grad(torch.func.grad(along))
    return [lambda: torch.autograd.functional.hessian(along, zero), lambda: twice(zero)]


def test_a_second_derivative_is_right(library):
    def function(x):
        return sx.arpls(x, lam=1e2, max_iter=4)

    up, middle, down = (np.sum(function(X + s * PROBE).corrected ** 2) for s in (1e-5, 0, -1e-5))
    for second in second_derivatives(library, function):
        assert float(second()) == pytest.approx((up - 2 * middle + down) / 1e-10, rel=1e-3)


@pytest.mark.parametrize(
    "function", [lambda x: sx.arpls(x, lam=1e2, gradient="implicit"), lambda x: sx.spbci(x, A)]
)
def test_or_else_it_raises(library, function):
    for second in second_derivatives(library, function):
        with pytest.raises(NotImplementedError, match="first derivative only"):
            second()


def test_it_raises_in_an_exported_program_too():
    x = torch.tensor(X, requires_grad=True)
    layer = sx.nn.BaselineCorrection("arpls", lam=1e2, gradient="implicit")
    loss = torch.export.export(layer, (x,)).module()(x).square().sum()
    (first,) = torch.autograd.grad(loss, x, create_graph=True)
    assert_close(first.detach(), torch.autograd.grad(layer(x).square().sum(), x)[0], 1e-9)
    with pytest.raises(NotImplementedError, match="first derivative only"):
        first.sum().backward()
