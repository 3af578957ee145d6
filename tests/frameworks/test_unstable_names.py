"""A private name of torch, JAX or Numba may vanish."""

import re
from pathlib import Path
from types import SimpleNamespace

import jax
import numba.core.codegen
import numba.core.cpu
import pytest
import torch
from references import assert_close, peaks

import spbc_xp as sx
from spbc_xp._base import messages, unstable

X = peaks(3, 30)[0]


@pytest.fixture(autouse=True)
def nothing_reported_yet(monkeypatch):
    monkeypatch.setattr(messages, "_given", set())


def test_they_all_sit_in_one_module():
    private = re.compile(r"\b(torch|jax|numba)(\.\w+)*\._[a-zA-Z]|\b(numba|jax)\.core\b|\b_nrt\b")
    files = Path(sx.__file__).parent.rglob("*.py")
    assert [file.name for file in files if private.search(file.read_text("utf-8"))] == [
        "unstable.py"
    ]


def test_torch_transforms_are_still_noticed(monkeypatch):
    def loss(x):
        return sx.asls(x, lam=1e2).corrected.square().sum()

    x = torch.tensor(X)
    expected = torch.func.grad(loss)(x)
    # A copy without the name, since torch's own functions still use it.
    public = {k: v for k, v in vars(torch.autograd.forward_ad).items() if not k.startswith("_")}
    monkeypatch.setattr(torch.autograd, "forward_ad", SimpleNamespace(**public))
    with pytest.warns(sx.BaselineWarning, match="torch's record") as caught:
        found = [torch.func.grad(loss)(x), torch.func.vmap(loss)(x).sum(), loss(x)]
    assert len(caught) == 1
    torch.testing.assert_close(found[:2], [expected, found[2]])


def test_jax_tracers_are_still_recognised(monkeypatch):
    monkeypatch.delattr(jax.core, "Tracer")
    with pytest.warns(sx.BaselineWarning, match="jax.core.Tracer"):
        z = jax.jit(lambda x: sx.eilers(x).baseline)(X)
    assert_close(z, sx.eilers(X).baseline, 1e-12)


def test_the_other_names_have_fallbacks(monkeypatch):
    monkeypatch.setattr(numba.config, "CPU_FEATURES", None)
    monkeypatch.delattr(numba.core.codegen, "get_host_cpu_features")
    monkeypatch.setattr(numba.core.cpu, "CPUTargetOptions", object)
    monkeypatch.setattr(jax, "typeof", lambda array: object())
    monkeypatch.delattr("torch.utils._pytree.GetAttrKey")
    with pytest.warns(sx.BaselineWarning, match="not in the installed version") as caught:
        found = [
            unstable.numba_cpu_features(),
            unstable.numba_without_reference_counts(),
            unstable.jax_varying_axes(X),
            unstable.register_torch_pytree(int, print, print),
        ]
    assert (found, len(caught)) == (["", {}, frozenset(), None], 4)


def test_c_wrappers_are_left_out_only_where_numba_knows_the_option(monkeypatch):
    assert unstable.numba_without_c_wrappers() == {"no_cfunc_wrapper": True}
    monkeypatch.setattr(numba.core.cpu, "CPUTargetOptions", SimpleNamespace(_nrt=None))
    with pytest.warns(sx.BaselineWarning, match="no_cfunc_wrapper"):
        assert unstable.numba_without_c_wrappers() == {}
    assert unstable.numba_without_reference_counts() == {"_nrt": False}
