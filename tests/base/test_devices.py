"""Nothing strays between devices, and nothing waits for one."""

import jax
import numpy as np
import pytest
import torch

import spbc_xp as sx
from spbc_xp._base.arrays import to_numpy, transfer
from tests.optional import strict
from tests.references import assert_close, peaks

X, A = peaks(4, 12)
EXCLUDE = np.arange(12) == 5
AXIS = {"positions": np.arange(12) * 5 % 12 + A[0] * EXCLUDE, "breaks": [6]}
CALLS = {
    "eilers": lambda x, **k: sx.eilers(x, lam=[1, 1e3], **k),
    "weighted": lambda x, **k: sx.eilers(x, weights=X, nan_policy="omit", **k),
    "arpls": lambda x, **k: sx.arpls(x, lam=np.array([10.0]), max_iter=2, exclude=EXCLUDE, **k),
    "spbcn": lambda x, **k: sx.spbcn(x, list("abab"), solver="als", exclude=EXCLUDE, **k),
    "spbci": lambda x, **k: sx.spbci(x, np.c_[A, A**2], **k),
    "uneven": lambda x, **k: sx.asls(x, max_iter=2, stiffness=X, return_weights=True, **AXIS, **k),
    "shuffled": lambda x, **k: sx.spbci(x, np.c_[A, A**2, A**3], ridge=0.1, **AXIS, **k),
    "shrink": lambda x, **k: sx.spbci(x, A, shrink=1.0, max_iter=3, **k),
}
pytestmark = pytest.mark.filterwarnings("ignore:.*did not converge")


@pytest.mark.parametrize("name", CALLS)
def test_meta_tensors_are_never_read_or_moved(engine, name):
    fit = CALLS[name](torch.empty(X.shape, device="meta"), engine=engine)
    assert {v.device.type for v in (fit.corrected, fit.n_iter, fit.converged)} == {"meta"}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("device", ["device1", "no_float64"])
def test_strict_devices(name, device):
    x = strict.asarray(X.astype("f4"), device=strict.Device(device))
    fit = CALLS[name](x)
    assert fit.corrected.device == fit.converged.device == x.device
    assert_close(to_numpy(fit.baseline), CALLS[name](X).baseline, 1e-3, X)


@pytest.mark.parametrize("name", CALLS)
def test_jax_exports_for_cuda_without_a_callback(name):
    def loss(x):
        return CALLS[name](x).corrected.sum()

    exported = jax.export.export(jax.jit(jax.value_and_grad(loss)), platforms=["cuda"])(X)
    assert exported.platforms == ("cuda",)
    assert "xla_buffer_python" not in exported.mlir_module()


def test_constants_are_cached_within_a_bound_and_hold_no_tracer():
    for n in range(3, transfer.MAX_ENTRIES + 20):
        sx.eilers(np.ones(n), engine="portable")
    assert len(transfer._entries) == transfer.MAX_ENTRIES
    transfer._entries.clear()
    with jax.checking_leaks():
        jax.jit(lambda x: sx.eilers(x, engine="portable").baseline)(X)
    torch.func.vmap(lambda x: sx.eilers(x, engine="portable").baseline)(torch.tensor(X))
    assert not transfer._entries
    sx.eilers(torch.tensor(X), engine="portable")
    first = dict(transfer._entries)
    sx.eilers(torch.tensor(X), engine="portable")
    assert first
    assert all(transfer._entries[key] is value for key, value in first.items())


def test_constants_made_in_inference_mode_do_not_break_training():
    x = torch.tensor(peaks(2, 17)[0], requires_grad=True)
    with torch.inference_mode():
        sx.eilers(x, engine="portable")
    sx.eilers(x, engine="portable").baseline.sum().backward()
    assert_close(x.grad, np.ones((2, 17)), 1e-12)
