"""What a GPU asks of the code around the kernels. Most is tried on tensors that pose as its own."""

import functools

import jax
import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

import spbc_xp as sx
from spbc_xp._base.arrays import devices, transfer
from spbc_xp._engines import choice
from spbc_xp._engines.cpu import engine as cpu
from spbc_xp._study import pls
from tests.engines.cuda import host_gpu
from tests.references import assert_close, peaks, uneven

X, A = peaks(6, 40)
ON_HOST = {"lam": [1e2, 1e3], "exclude": np.arange(40) == 7, "positions": uneven(40)}
needs_cuda = pytest.mark.usefixtures("cuda")


@pytest.fixture
def posing(monkeypatch):
    """The results still come from the CPU kernels."""
    host_gpu.hide_values(monkeypatch)
    monkeypatch.setattr(transfer, "_entries", type(transfer._entries)())
    monkeypatch.setattr(transfer, "_used_by_graphs", {})


def begin_capture(monkeypatch):
    monkeypatch.setattr(devices, "current_stream", lambda x: 99)
    monkeypatch.setattr(devices, "is_capturing", torch.is_tensor)


class Calls(TorchFunctionMode):
    def __init__(self):
        self.made = []

    def __torch_function__(self, function, types, arguments=(), options=None):
        self.made.append((function.__name__, arguments))
        return function(*arguments, **options or {})

    def of(self, *names):
        return [arguments for name, arguments in self.made if name in names]


def test_loops_look_every_few_passes_but_not_in_a_capture(posing, monkeypatch):
    x, a, expected = torch.tensor(X), torch.tensor(A), sx.spbci(X, A, shrink=1.0)
    solves, solve = [], choice.solve
    monkeypatch.setattr(choice, "solve", lambda *task: solves.append(1) or solve(*task))
    with Calls() as calls:
        fit = sx.spbci(x, a, shrink=1.0)
    assert expected.n_iter <= len(solves) < expected.n_iter + 3
    assert 0 < len(calls.of("__bool__")) <= len(solves) / 3
    assert not calls.of("linalg_solve")
    assert_close(fit.baseline, expected.baseline, 1e-9)
    begin_capture(monkeypatch)
    solves.clear()
    with Calls() as calls:
        sx.spbci(x, a, shrink=1.0, max_iter=int(expected.n_iter) + 9)
    assert (len(solves), calls.of("__bool__")) == (expected.n_iter + 9, [])


def test_a_capture_copies_nothing_from_the_host_and_keeps_what_it_uses(posing, monkeypatch):
    x = torch.tensor(X)
    sx.asls(x, **ON_HOST)
    kept = list(transfer._entries)
    begin_capture(monkeypatch)
    monkeypatch.setattr(transfer, "_tensor_to", None)
    for lam in (ON_HOST["lam"], 7.0, [8.0, 9.0]):
        options = ON_HOST | {"lam": lam}
        assert_close(sx.asls(x, **options).baseline, sx.asls(X, **options).baseline, 1e-10)
    assert [key for key in transfer._entries if key[0][2] is torch.Tensor] == kept
    assert len(transfer._used_by_graphs) == 3
    with pytest.raises(RuntimeError, match="once before the capture"):
        sx.asls(x, exclude=np.arange(40) == 8)


def test_a_host_array_that_has_changed_is_copied_again(posing):
    x, weights = torch.tensor(X), np.ones(40)
    for _ in range(2):
        found = sx.eilers(x, weights=weights).baseline
        assert_close(found, sx.eilers(X, weights=weights).baseline, 1e-12)
        weights[5:20] = 0


@pytest.mark.filterwarnings("ignore:.*portable path")
def test_select_lam_gives_a_gpu_larger_batches(posing, monkeypatch):
    sizes, reweight = [], choice.reweight
    monkeypatch.setattr(choice, "reweight", lambda *a: sizes.append(a[1].shape[1]) or reweight(*a))
    monkeypatch.setattr("spbc_xp._methods.lam.grid_scorer._VALUES_AT_ONCE", 19 * 40 * 32)
    spectra = peaks(100, 40)[0]
    own = [sx.select_lam(x, "asls").stiffness for x in (spectra, torch.tensor(spectra))]
    assert [size for size in sizes if size not in range(5, 17)] == [32, 32, 32, 4, 100]
    assert_close(*own, 1e-12)


def test_torchs_setting_for_fast_products_does_not_reach_ours():
    x, a = torch.tensor(X).float(), torch.tensor(np.c_[A, A**2]).float()
    torch.set_float32_matmul_precision("high")
    try:
        with Calls() as calls:
            for method in (sx.spbcn, sx.spbci):
                assert method(x, a, engine="portable").baseline.dtype == torch.float32
            pls.predictions(x[None], a[:, 0], torch.arange(6)[None, None] < 5, 2)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert {arguments[0].dtype for arguments in calls.of("matmul", "__matmul__")} == {torch.float64}


def test_every_product_in_jax_asks_for_full_precision():
    def study(x, a):
        rows = jax.numpy.arange(6)[None, None] < 4
        predicted = pls.predictions(sx.spbcn(x, a).corrected, a, rows, 2)
        return pls.score(predicted, a, rows, ~rows)

    lines = jax.jit(study).lower(X[None].astype("f4"), A.astype("f4")).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line]
    assert products
    assert all("[HIGHEST, HIGHEST]" in line for line in products)


class WithoutFloat64(TorchFunctionMode):
    """The meta device, as strict as MPS."""

    def __torch_function__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **options or {})
        assert not (torch.is_tensor(result) and result.is_meta and result.dtype == torch.float64)
        return result


def test_no_float64_reaches_a_device_without_it(monkeypatch):
    host_gpu.replace_everywhere(monkeypatch, "has_float64", lambda x: not getattr(x, "is_meta", 0))
    monkeypatch.setattr(devices, "is_on_gpu", lambda x: getattr(x, "is_meta", False))
    monkeypatch.setattr("spbc_xp._engines.cuda.engine.warn_of_fallback", lambda obstacle: None)
    monkeypatch.setattr(devices, "may_wait_for", lambda x: not torch.is_tensor(x))
    axis = {"positions": uneven(40), "stiffness": X[0], "exclude": np.arange(40) == 7}
    layers = torch.nn.ModuleList([sx.nn.BaselineCorrection(weights=X[1], max_iter=1, **axis)])
    layers.append(sx.nn.SupervisedCorrection(**axis).double().fit(X, A))
    model, x = sx.spbci(X, A, **axis).model, torch.empty(X.shape, device="meta")
    with WithoutFloat64():
        layers.to("meta")
        found = layers[0](x), layers[1](x, torch.tensor(A)), model.apply(x, A).baseline
        found += (sx.spbci(x, torch.tensor(A), lam=np.array(3.0), shrink=1.0, max_iter=2).baseline,)
        few = {"positions": uneven(40), "exclude": np.arange(40) == 7, "nan_policy": "omit"}
        found += tuple(m(x, **few).baseline for m in (sx.poly, sx.snip, sx.mor, sx.rubberband))
    assert {(z.device.type, z.dtype) for z in found} == {("meta", torch.float32)}


def test_a_study_needs_no_qr_on_a_device_without_float64(monkeypatch):
    spectra, amounts = (torch.tensor(values).float() for values in peaks(30, 40))
    study = functools.partial(sx.evaluate, spectra, amounts, methods=["eilers"], n_splits=2)
    expected = study()
    host_gpu.replace_everywhere(monkeypatch, "has_float64", lambda x: not torch.is_tensor(x))
    with Calls() as calls:
        found = study()
    assert not calls.of("linalg_qr")
    np.testing.assert_allclose(found.scores.rmse, expected.scores.rmse, atol=1e-3 * A.max())


@pytest.mark.filterwarnings("ignore:.*portable path")
def test_an_operator_leaves_nothing_in_the_cache_of_constants(posing, monkeypatch):
    """The CUDA graphs of torch.compile refuse memory that outlives an operator."""
    monkeypatch.setattr(cpu, "supports", lambda system, x, task: isinstance(x, np.ndarray))

    def loss(x):
        return (sx.eilers(x).corrected * sx.arpls(x, max_iter=1).corrected).sum()

    x = torch.tensor(X, requires_grad=True)
    torch.compile(loss, fullgraph=True, backend="aot_eager")(x).backward()
    assert not transfer._entries
    sx.eilers(x.detach())
    assert transfer._entries


@needs_cuda
@pytest.mark.parametrize("method", [sx.eilers, sx.asls, sx.spbcn])
def test_torch_cuda_stays_on_the_callers_stream_without_waiting(method):
    analytes = (A,) * (method is sx.spbcn)
    with torch.cuda.stream(torch.cuda.Stream()):
        x = torch.tensor(X, device="cuda")
        method(x, *analytes, **ON_HOST)
        torch.cuda._sleep(100_000_000)
        torch.cuda.set_sync_debug_mode("error")
        try:
            z = method(2 * x, *analytes, **ON_HOST | {"lam": 5.0}).baseline
        finally:
            torch.cuda.set_sync_debug_mode("default")
        assert_close(z.cpu(), 2 * method(X, *analytes, **ON_HOST | {"lam": 5.0}).baseline, 1e-9)


@needs_cuda
@pytest.mark.parametrize("options", [{}, ON_HOST])
def test_torch_cuda_graph_replays_forward_and_backward(options):
    def step(x):
        return torch.autograd.grad(sx.asls(x, **options).corrected.square().sum(), x)[0]

    x, side = torch.tensor(X, device="cuda", requires_grad=True), torch.cuda.Stream()
    side.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):
        step(x)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        gradient = step(x)
    transfer._entries.clear()
    x.detach().copy_(torch.tensor(X**2))
    graph.replay()
    assert_close(gradient.cpu(), step(torch.tensor(X**2, requires_grad=True)), 1e-8)


@needs_cuda
def test_torch_cuda_ignores_tf32():
    spectra, amounts = peaks(512, 512)
    torch.set_float32_matmul_precision("high")
    try:
        x = torch.tensor(spectra, device="cuda", dtype=torch.float32, requires_grad=True)
        z = sx.spbcn(x, np.c_[amounts, amounts**2], lam=1.0).baseline.detach().cpu()
    finally:
        torch.set_float32_matmul_precision("highest")
    assert_close(z, sx.spbcn(spectra, np.c_[amounts, amounts**2], lam=1.0).baseline, 2e-5, spectra)
