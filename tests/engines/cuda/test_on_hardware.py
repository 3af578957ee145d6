"""What only a real GPU can show: gradients, compilers, streams and graphs, against the CPU."""

import functools

import numpy as np
import pytest
import torch

import spbc_xp as sx
from spbc_xp._base.arrays import to_numpy
from spbc_xp.nn import BaselineCorrection, SupervisedCorrection
from tests.backends import Backend
from tests.optional import jax
from tests.references import assert_close, peaks, uneven

pytestmark = pytest.mark.filterwarnings("ignore:.*did not converge")

X, A = peaks(12, 200)
CALLS = {
    "eilers": lambda x, lam: sx.eilers(x, lam=lam),
    "asls": lambda x, lam: sx.asls(x, lam=lam, positions=uneven(200), breaks=[90]),
    "arpls": lambda x, lam: sx.arpls(x, lam=lam, max_iter=4),
    "implicit": lambda x, lam: sx.psalsa(x, lam=lam, gradient="implicit"),
    "auto": lambda x, lam: sx.auto(x * lam),
    "modpoly": lambda x, lam: sx.modpoly(x * lam, max_iter=3),
    "spbcn": lambda x, lam: sx.spbcn(x, A, lam=lam),
    "spbci": lambda x, lam: sx.spbci(x, A, lam=lam, shrink=1.0, max_iter=2),
}


@pytest.fixture(params=["jax-cuda"])
def jax_cuda(request):
    return Backend(request.param).asarray


def gradients(call, x):
    x, lam = x.clone().requires_grad_(), x.new_full((), 1e3).requires_grad_()
    return torch.autograd.grad(call(x, lam).corrected.square().sum(), (x, lam))


def assert_alike(found, expected, tolerance=1e-7):
    for ours, theirs in zip(found, expected, strict=True):
        ours, theirs = to_numpy(ours), to_numpy(theirs)
        np.testing.assert_allclose(ours, theirs, atol=tolerance * np.abs(theirs).max(), rtol=0)


@pytest.mark.parametrize("name", CALLS)
def test_torch_has_the_gradients_of_the_cpu(cuda, name):
    assert_alike(gradients(CALLS[name], cuda(X)), gradients(CALLS[name], torch.tensor(X)))


@pytest.mark.parametrize("name", CALLS)
def test_jax_has_the_gradients_of_the_cpu(jax_cuda, name):
    x = jax_cuda(X)
    gradient = jax.grad(lambda x, lam: (CALLS[name](x, lam).corrected ** 2).sum(), (0, 1))
    assert_alike(jax.jit(gradient)(x, 1e3), gradients(CALLS[name], torch.tensor(X)))


@pytest.mark.parametrize("method", [sx.asls, sx.snip, sx.imodpoly, sx.auto])
def test_jax_maps_a_kernel_over_a_batch(jax_cuda, method):
    found = jax.jit(jax.vmap(lambda x: method(x).baseline))(jax_cuda(X.reshape(3, 4, -1)))
    assert_close(to_numpy(found).reshape(X.shape), method(X).baseline, 1e-9, X)


@pytest.mark.parametrize("method", [sx.aspls, sx.snip, sx.mor, sx.modpoly, sx.imodpoly, sx.auto])
def test_a_captured_call_follows_new_spectra(cuda, method):
    call = functools.partial(method, max_iter=2) if method is sx.aspls else method
    x, graph = cuda(X[:6]), torch.cuda.CUDAGraph()
    call(x)
    with torch.cuda.graph(graph):
        found = call(x).baseline
    x.copy_(cuda(X[6:]))
    graph.replay()
    assert_close(to_numpy(found), call(X[6:]).baseline, 1e-7, X)


@pytest.mark.filterwarnings("ignore:.*portable path")
def test_the_portable_path_serves_a_compiled_graph(cuda):
    spectra = peaks(2, 8193)[0]
    run = torch.compile(lambda x: sx.eilers(x).baseline, mode="reduce-overhead", fullgraph=True)
    for _ in range(3):
        assert_close(to_numpy(run(cuda(spectra))), sx.eilers(spectra).baseline, 1e-9, spectra)


LAYERS = {
    "asls": lambda: BaselineCorrection("asls", lam=[1e3, 1e5], learn_lam=True, learn_p=True),
    "arpls": lambda: BaselineCorrection("arpls", learn_stiffness=True, gradient="implicit"),
    "eilers": lambda: BaselineCorrection("eilers", learn_lam=True, positions=uneven(200)),
    "snip": lambda: BaselineCorrection("snip", max_half_window=5),
}


def training_step(layer, x, *analytes):
    out = layer(x, *analytes)
    return out.detach(), *torch.autograd.grad(out.square().sum(), (x, *layer.parameters()))


@pytest.mark.parametrize("mode", ["eager", "default", "reduce-overhead"])
@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_trains_as_on_the_cpu(cuda, name, mode):
    x, layer = cuda(X).requires_grad_(), LAYERS[name]().double()
    expected = training_step(layer, torch.tensor(X, requires_grad=True))
    layer.cuda()
    if mode != "eager":
        torch.compiler.reset()
        layer = torch.compile(layer, mode=mode, fullgraph=True)
    for _ in range(3):  # the third call replays what the second recorded
        assert_alike(training_step(layer, x), expected)


@pytest.mark.parametrize("method", ["spbcn", "spbci"])
def test_a_supervised_layer_moves_to_the_gpu(cuda, method):
    x, a = cuda(X).requires_grad_(), cuda(A)
    layer = SupervisedCorrection(method).fit(torch.tensor(X), torch.tensor(A)).eval()
    expected = training_step(layer, torch.tensor(X, requires_grad=True), torch.tensor(A))
    assert_alike(training_step(layer.cuda(), x, a), expected)


@pytest.mark.parametrize("name", LAYERS)
def test_a_captured_step_follows_new_spectra(cuda, name):
    x, layer = cuda(X[:6]).requires_grad_(), LAYERS[name]().double()
    expected = training_step(layer, torch.tensor(X[6:], requires_grad=True))
    side, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    layer.cuda()
    side.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):
        training_step(layer, x)
    with torch.cuda.graph(graph):
        found = training_step(layer, x)
    x.detach().copy_(cuda(X[6:]))
    graph.replay()
    assert_alike(found, expected)


def test_a_kernel_waits_for_the_work_of_its_stream(cuda):
    x, late, side = cuda(X), cuda(0 * X), torch.cuda.Stream()
    sx.asls(x)
    torch.cuda.synchronize()
    with torch.cuda.stream(side):
        torch.cuda._sleep(100_000_000)
        found = sx.asls(late.copy_(x)).baseline
    side.synchronize()
    assert_close(to_numpy(found), sx.asls(X).baseline, 1e-9, X)


def test_tf32_does_not_reach_our_products(cuda, request):
    spectra, amounts = peaks(512, 256)
    request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    torch.set_float32_matmul_precision("high")
    found = sx.spbcn(cuda(spectra, "float32"), cuda(amounts, "float32")).baseline
    assert_close(to_numpy(found), sx.spbcn(spectra, amounts).baseline, 1e-5, spectra)
