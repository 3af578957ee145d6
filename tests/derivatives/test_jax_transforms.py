import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import spbc_xp as sx
from tests.references import assert_close, peaks, uneven

X, A = peaks(8, 40)
LAM = np.array([1e2, 1e3])
CALLS = {
    "eilers": lambda x, a, lam, **k: sx.eilers(x, lam=lam, **k),
    "asls": lambda x, a, lam, **k: sx.asls(x, lam=lam, **k),
    "arpls": lambda x, a, lam, **k: sx.arpls(x, lam=lam, gradient="exact", tol=0.05, **k),
    "uneven": lambda x, a, lam, **k: sx.asls(
        x, lam=lam, positions=uneven(x.shape[1]), stiffness=a[:, None], breaks=[15], **k
    ),
    "spbcn": lambda x, a, lam, **k: sx.spbcn(x, a, lam=lam, **k),
    "spbci": lambda x, a, lam, **k: sx.spbci(x, a, lam=lam, shrink=1.0, tol=1e-3, **k),
}


@pytest.mark.parametrize("name", CALLS)
def test_nested_vmap_over_spectra_and_lam(name):
    call, halves = CALLS[name], (X.reshape(2, 4, 40), A.reshape(2, 4))
    mapped = jax.vmap(jax.vmap(call, (0, 0, None)), (None, None, 0))
    fit = jax.jit(mapped)(*halves, np.stack([LAM, 3 * LAM]))
    expected = [
        [call(x, a, lam).corrected for x, a in zip(*halves, strict=True)] for lam in (LAM, 3 * LAM)
    ]
    assert_close(fit.corrected, expected, 1e-9)


@pytest.mark.parametrize(
    ("name", "engine"), [*((name, "auto") for name in CALLS), ("asls", "portable")]
)
def test_shard_map_and_its_gradient(name, engine):
    mesh, rows = Mesh(np.array(jax.devices("cpu")[:2]), ("rows",)), PartitionSpec("rows")

    def local(x, a, lam):
        return CALLS[name](x, a, lam, engine=engine).corrected

    sharded = jax.shard_map(
        local, mesh=mesh, in_specs=(rows, rows, PartitionSpec()), out_specs=rows
    )
    value, by_lam = jax.jit(jax.value_and_grad(lambda lam: (sharded(X, A, lam) ** 2).sum()))(1e2)

    # The slope is as small as 1e-6, where a finite difference is mostly rounding. torch has its own
    # derivative rules, which test_gradients.py checks, and here it differentiates the scan itself.
    x, a, lam = torch.tensor(X), torch.tensor(A), torch.tensor(1e2).double().requires_grad_()
    halves = (CALLS[name](x[i : i + 4], a[i : i + 4], lam, engine="portable") for i in (0, 4))
    expected = sum(fit.corrected.square().sum() for fit in halves)
    assert value == pytest.approx(expected.item())
    assert by_lam == pytest.approx(torch.autograd.grad(expected, lam)[0].item(), rel=1e-6)


@pytest.mark.parametrize("name", ["asls", "spbcn"])
def test_sharded_arrays(name):
    mesh = Mesh(np.array(jax.devices("cpu")[:4]), ("rows",))
    x = jax.device_put(X, NamedSharding(mesh, PartitionSpec("rows")))
    for call in (CALLS[name], jax.jit(CALLS[name])):
        assert_close(call(x, A, LAM).corrected, CALLS[name](X, A, LAM).corrected, 1e-10)


def test_an_explicit_mesh_works_through_shard_map():
    mesh, rows = jax.make_mesh((4,), ("rows",), devices=jax.devices("cpu")), PartitionSpec("rows")
    x = jax.device_put(X, NamedSharding(mesh, rows))
    fit = jax.shard_map(sx.asls, mesh=mesh, in_specs=rows, out_specs=rows)(x)
    assert_close(np.asarray(fit.corrected), sx.asls(X).corrected, 1e-10)
    assert sx.which_engine(x) == "numba"
    with pytest.raises(ValueError, match=r"inside jax\.shard_map"):
        sx.asls(x)


def test_the_reweighting_loop_is_a_real_loop():
    def program(max_iter):
        run = jax.jit(lambda x: sx.asls(x, max_iter=max_iter, engine="portable"))
        return run, run.lower(X).as_text()

    (_, short), (run, endless) = program(2), program(10**9)
    assert "stablehlo.while" in short
    assert short.count("\n") == endless.count("\n")
    np.testing.assert_array_equal(run(X).n_iter, sx.asls(X).n_iter)


def test_results_and_models_are_pytrees():
    fit = jax.jit(lambda x: sx.spbci(x, list("abababab"), diff_order=2))(X)
    assert isinstance(fit, sx.Fit)
    hot = np.tile(np.eye(2), (4, 1))
    model = sx.spbci(X, hot, diff_order=2).model
    applied = jax.jit(lambda model, x, a: model.apply(x, a).corrected)(model, X, hot)
    assert_close(applied, fit.corrected, 1e-10)


@pytest.mark.parametrize("name", CALLS)
def test_large_float32_programs_and_gradients_compile_correctly(name, engine):
    """XLA fuses differently above a certain size, and has miscompiled such sums before."""
    x, a = peaks(215, 100)

    def loss(x, lam):
        corrected = CALLS[name](x, a, lam, engine=engine).corrected
        return (corrected**2).sum(), corrected

    run = jax.value_and_grad(loss, argnums=(0, 1), has_aux=True)
    with jax.enable_x64(False):
        (_, corrected), (by_x, by_lam) = jax.jit(run)(jnp.asarray(x), jnp.asarray(LAM))
    tensors = [torch.tensor(v, requires_grad=True) for v in (x, LAM)]
    total, expected = loss(*tensors)
    total.backward()
    assert_close(corrected, expected.detach(), 1e-3, x)
    assert np.median(np.abs(by_x - tensors[0].grad.numpy())) < 1e-3
    np.testing.assert_allclose(by_lam, tensors[1].grad, rtol=5e-2)
