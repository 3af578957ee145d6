"""How a JAX program reaches the kernels, and when it holds the portable path instead."""

import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import spbc_xp as sx
from spbc_xp._base import messages
from spbc_xp._engines import jax_callback, jax_pieces
from spbc_xp._engines.cuda import drivers
from tests.engines.cuda import host_gpu
from tests.references import assert_close, peaks, uneven

X, A = peaks(4, 40)
AXIS = {"positions": uneven(40), "breaks": [20]}
CALLS = {
    "eilers": lambda x, lam: sx.eilers(x, lam=lam),
    "asls": lambda x, lam: sx.asls(x, lam=lam, **AXIS),
    "aspls": lambda x, lam: sx.aspls(x, lam=lam, max_iter=2, **AXIS),
    "spbcn": lambda x, lam: sx.spbcn(x, A, lam=lam),
}


@pytest.fixture(autouse=True)
def nothing_lowered_yet(monkeypatch):
    monkeypatch.setattr(messages, "_given", set())
    jax.clear_caches()
    yield
    jax.clear_caches()


def transformed(name):
    def loss(x, lam):
        return (CALLS[name](x, lam).corrected ** 2).sum()

    return jax.jit(jax.vmap(jax.value_and_grad(loss, argnums=(0, 1)), in_axes=(None, 0)))


def lowered(function, platform, *arguments):
    return function.trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.parametrize("name", ["eilers", "asls", "spbcn"])
def test_lowered_for_cuda_it_holds_the_callback_and_no_loop(name):
    text = lowered(transformed(name), "cuda", X, np.array([1e2, 1e3]))
    assert "xla_buffer_python_gpu_callback" in text
    assert "stablehlo.while" not in text
    assert "cpu_callback" not in text


def test_without_a_gradient_the_whole_loop_is_one_callback():
    text = lowered(jax.jit(lambda x: sx.asls(x).baseline), "cuda", X)
    assert text.count("xla_buffer_python_gpu_callback") == 1


@pytest.mark.filterwarnings("ignore:.*jumps as lam changes")
@pytest.mark.parametrize("name", CALLS)
def test_the_cuda_callback_launches_on_xlas_buffers_and_stream(monkeypatch, name):
    """XLA runs on the CPU, and its buffers pose as a GPU's."""
    arguments = X, np.array([1e2, 1e3])
    with jax.default_device(jax.devices("cpu")[0]):
        expected = transformed(name)(*arguments)
        jax.clear_caches()
        gpu, engine_on = host_gpu.install(monkeypatch), jax_callback._engine_on
        monkeypatch.setattr(jax_callback, "_engine_on", lambda _, *task: engine_on("cuda", *task))
        monkeypatch.setattr(jax_callback, "_cuda_devices", lambda: jax.devices("cpu")[:1])
        monkeypatch.setattr(jax_callback, "_on_gpu", posing_as_gpu(jax_callback._on_gpu))
        found = jax.block_until_ready(transformed(name)(*arguments))
    assert {"asls": "reweight", "aspls": "solve"}.get(name, "solve_shared") in gpu.kernels()
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_close(ours, theirs, 1e-8, theirs)


PIECEWISE = {
    "snip": lambda x: sx.snip(x, max_half_window=[3, 5], exclude=np.arange(40) == 7, **AXIS),
    "opening": lambda x: sx.mor(x, peaks="down"),
    "polynomial": lambda x: sx.imodpoly(x, weights=X[0] ** 2, max_iter=3, tol=0.1),
    "automatic": lambda x: sx.auto(x, positions=uneven(40)),
}


@pytest.fixture
def posing_pieces(monkeypatch):
    """XLA runs on the CPU, which passes for CUDA. The solves outside these kernels are Numba's."""

    def install():
        jax.clear_caches()
        monkeypatch.setattr(jax_callback, "platform_of", lambda x: "cuda")
        monkeypatch.setattr(jax_callback, "_lowering_platform", lambda context: "cuda")
        monkeypatch.setattr(jax_callback, "_engine_on", lambda *task: "numba")
        monkeypatch.setattr(jax_callback, "_cuda_devices", lambda: jax.devices("cpu")[:1])
        monkeypatch.setattr(jax_pieces, "_on_gpu", posing_as_gpu(jax_pieces._on_gpu))
        return host_gpu.install(monkeypatch)

    with jax.default_device(jax.devices("cpu")[0]):
        yield install


@pytest.mark.filterwarnings("ignore:.*did not converge")
@pytest.mark.parametrize("kernel", PIECEWISE)
def test_a_piecewise_kernel_serves_eager_calls_jit_and_vmap(posing_pieces, kernel):
    def run(x):
        return PIECEWISE[kernel](x).baseline

    expected, gpu, x = run(X), posing_pieces(), jax.numpy.asarray(X)
    for transformed in (run, jax.jit(run), jax.vmap(run, out_axes=-2)):
        assert_close(jax.block_until_ready(transformed(x)), expected, 1e-9)
        assert gpu.kernels() == [kernel] * (4 if kernel == "snip" else 1)


@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_jax_lends_a_kernel_its_scratch_and_a_narrow_axis(posing_pieces):
    spectra, gpu = peaks(5, 4000)[0], posing_pieces()
    with jax.enable_x64(False):
        found = sx.modpoly(jax.numpy.asarray(spectra), max_iter=2, tol=1e-9, positions=uneven(4000))
    expected = sx.modpoly(spectra, max_iter=2, tol=1e-9, positions=uneven(4000))
    assert_close(found.baseline, expected.baseline, 1e-5)
    assert gpu.kernels() == ["polynomial"]


def test_what_no_piecewise_kernel_can_do_is_left_to_the_portable_path(posing_pieces):
    def loss(x, weights):
        return (sx.poly(x, weights=weights).corrected ** 2).sum()

    transforms = jax.grad(loss, (0, 1)), jax.vmap(loss, (None, 0))
    expected, gpu = [run(X, X**2) for run in transforms], posing_pieces()
    found = [run(X, X**2) for run in transforms]
    assert not gpu.kernels()
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_close(ours, theirs, 1e-9, theirs)


def test_a_piecewise_program_has_a_callback_only_if_lowered_for_cuda(monkeypatch):
    host_gpu.install(monkeypatch)
    monkeypatch.setattr(jax_callback, "platform_of", lambda x: "cuda")
    monkeypatch.setattr(jax_callback, "_cuda_devices", lambda: jax.devices("cpu")[:1])
    run = jax.jit(lambda x: sx.snip(x).baseline)
    text = lowered(run, "cuda", X)
    assert (text.count("xla_buffer_python_gpu_callback"), text.count("stablehlo.while")) == (1, 0)
    exported = jax.export.export(run, platforms=["cpu", "cuda"])(X)
    assert_close(exported.call(X), sx.snip(X).baseline, 1e-9)


def test_a_full_card_leaves_jax_no_slow_program(monkeypatch):
    gpu, run = host_gpu.install(monkeypatch), jax.jit(lambda x: sx.asls(x).baseline)
    monkeypatch.setattr(jax_callback, "_cuda_devices", lambda: jax.devices("cpu")[:1])
    with monkeypatch.context() as full:
        full.setattr(gpu, "mirrored", None)
        with pytest.raises(RuntimeError, match=r"just now.*call again"):
            lowered(run, "cuda", X)
    assert "xla_buffer_python_gpu_callback" in lowered(run, "cuda", X)


def posing_as_gpu(on_gpu):
    def posing(buffer):
        return SimpleNamespace(
            shape=buffer.shape,
            dtype=buffer.dtype,
            __dlpack_device__=buffer.__dlpack_device__,
            __cuda_array_interface__=np.asarray(buffer).__array_interface__,
        )

    def callback(call, context, out, *arrays):
        stream = SimpleNamespace(stream=host_gpu.STREAM)
        on_gpu(call, stream, [*map(posing, out)], *map(posing, arrays))

    return callback


@pytest.mark.parametrize(
    ("platform", "reason"), [("cuda", "install something"), ("tpu", "need an NVIDIA GPU")]
)
def test_without_a_kernel_it_holds_the_loop_and_warns_once(monkeypatch, platform, reason):
    monkeypatch.setattr(jax_callback, "_cuda_devices", lambda: jax.devices("cpu")[:1])
    monkeypatch.setattr(drivers, "reach", lambda ordinal, for_cupy: "install something")
    with pytest.warns(sx.BaselineWarning, match=reason) as caught:
        text = lowered(jax.jit(lambda x: sx.asls(x).baseline), platform, X)
    assert len(caught) == 1
    assert "stablehlo.while" in text
    assert "xla_buffer_python" not in text


def test_an_exported_program_is_portable_and_runs():
    exported = jax.export.export(jax.jit(lambda x: sx.asls(x).baseline), platforms=["cpu", "cuda"])
    assert_close(exported(X).call(X), sx.asls(X).baseline, 1e-9)


def test_it_runs_without_jit():
    with jax.disable_jit():
        assert_close(sx.asls(jax.numpy.asarray(X)).baseline, sx.asls(X).baseline, 1e-10)


@pytest.mark.parametrize("threads", [1, 4])
def test_large_eager_calls_do_not_deadlock(threads):
    code = f"""
import os
if {threads} == 1 and hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
from concurrent.futures import ThreadPoolExecutor
import jax, numpy as np, spbc_xp as sx
X = sx.datasets.simulate(2048, 700).spectra.astype("f4")
with ThreadPoolExecutor({threads}) as pool:
    found = pool.map(lambda _: np.asarray(sx.asls(jax.numpy.asarray(X)).baseline), range(4))
    assert np.abs(np.array(list(found)) - sx.asls(X).baseline).max() < 1e-4
"""
    plain = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    subprocess.run(
        [sys.executable, "-c", code], env=plain | {"JAX_PLATFORMS": "cpu"}, check=True, timeout=300
    )
