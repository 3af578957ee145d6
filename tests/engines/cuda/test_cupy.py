"""What needs the real CuPy or cuda.bindings: on a GPU, or on the stand-in of `nox -s stand_in`."""

import contextlib
import functools
import importlib

import numpy as np
import pytest
import torch

import spbc_xp as sx
from spbc_xp._base.arrays import devices
from spbc_xp._engines.cuda import drivers, readiness, self_check
from spbc_xp._engines.cuda.variant import Features, variant_for
from tests.backends import Backend
from tests.engines.cuda import host_gpu
from tests.optional import need
from tests.references import assert_close, peaks, uneven

X, A = peaks(12, 40)


@pytest.fixture
def cupy():
    Backend("cupy")
    return importlib.import_module("cupy")


@pytest.fixture
def counted(cupy):
    """Runs a call twice, and counts what the second asks of the device."""
    stand_in = pytest.importorskip("stand_in_gpu", reason="only the stand-in GPU counts")

    def count(call):
        call()
        stand_in.reset()
        call()
        return stand_in.counts()

    return count


def has_no_wait(counts):
    return counts.synchronisations == counts.copies_to_host == counts.copies_to_device == 0


@pytest.mark.parametrize("max_iter", [0, 5000])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"lam": [1e2, 1e4], "exclude": np.arange(40) == 7, "return_weights": True},
        {"positions": uneven(40), "breaks": [20]},
        {"weights": X},
        {"weights": X, "nan_policy": "omit"},
        {"stiffness": A[:, None]},
    ],
    ids=["plain", "sweep", "axis", "weights", "omit", "stiffness"],
)
def test_a_reweighted_call_makes_few_launches_and_no_wait(cupy, counted, max_iter, options):
    x = cupy.asarray(X)
    counts = counted(lambda: sx.asls(x, max_iter=max_iter, **options))
    assert counts.launches <= 8
    assert has_no_wait(counts)


LIMITS = [
    ("snip", {}, 30),
    ("snip", {"max_half_window": 15, "smooth_half_window": 1, "exclude": np.arange(40) == 7}, 30),
    ("mor", {}, 30),
    ("mor", {"half_window": 15, "positions": uneven(40), "breaks": [20]}, 30),
    ("modpoly", {"max_iter": 5000, "tol": 0, "weights": X[0] ** 2}, 30),
    ("imodpoly", {"poly_order": 7, "nan_policy": "omit"}, 30),
    ("aspls", {"max_iter": 300}, 30),
    ("auto", {}, 149),
    ("auto", {"positions": uneven(40), "breaks": [20], "nan_policy": "omit"}, 149),
]


@pytest.mark.parametrize(("name", "options", "most"), LIMITS)
def test_the_launches_are_few_whatever_the_batch(cupy, counted, name, options, most):
    method, x = functools.partial(getattr(sx, name), **options), cupy.asarray(X, "f4")
    few, many = (counted(functools.partial(method, rows)) for rows in (x[:2], x))
    assert few.launches == many.launches <= most
    assert has_no_wait(many)


@pytest.mark.parametrize("columns", [1, 3])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("is_on_host", [False, True])
def test_a_small_spbcn_makes_under_20_launches(cupy, counted, columns, dtype, is_on_host):
    x, a = cupy.asarray(X, "f4"), np.vander(A, columns + 1)[:, :-1].astype(dtype)
    analytes = a if is_on_host else cupy.asarray(a)
    counts = counted(lambda: sx.spbcn(x, analytes))
    assert counts.launches + counts.copies_on_device + 1 < 20  # with a product, which it misses
    assert has_no_wait(counts)


def test_a_kernel_that_cupy_cannot_compile_is_told_from_a_full_card(cupy, monkeypatch):
    with_cupy = importlib.import_module("spbc_xp._engines.cuda.with_cupy")
    gpu = with_cupy.CupyGpu(0)
    monkeypatch.setattr(with_cupy, "source", lambda variant: "not C++")
    with pytest.raises(drivers.CompileError):
        self_check.verify(gpu, variant_for(Features("project", "float32"), 9, gpu.shared_limit))


def test_an_spbcn_sweep_never_waits_and_makes_no_copy_of_the_spectra(cupy, counted):
    spectra, amounts = map(cupy.asarray, peaks(300, 128))
    assert has_no_wait(counted(lambda: sx.spbcn(spectra, amounts, lam=[1.0, 1e3])))
    sizes = []

    class Recorder(cupy.cuda.MemoryHook):
        def malloc_preprocess(self, size, **_):
            sizes.append(size)

    with Recorder():
        sx.spbcn(spectra, amounts, lam=[1.0, 1e3], exclude=np.arange(128) < 3)
    assert [size for size in sizes if size >= spectra.nbytes] == [2 * spectra.nbytes]


@pytest.mark.parametrize(("count", "order"), [(1, 1), (3, 2)])
@pytest.mark.parametrize("shrink", [0.0, 1.0])
@pytest.mark.filterwarnings("ignore:.*(no effect|dwarf|did not converge)")
def test_spbci_takes_a_sweep(cupy, count, order, shrink):
    options = {"lam": [1.0, 1e3], "diff_order": order, "shrink": shrink, "max_iter": 3}
    analytes = np.vander(A, count + 1)[:, :-1]
    found = sx.spbci(cupy.asarray(X), analytes, **options).baseline.get()
    assert_close(found, sx.spbci(X, analytes, **options).baseline, 1e-7)


def test_spbci_stops_early(cupy, counted):
    x, a = cupy.asarray(X), cupy.asarray(A)
    passes = int(sx.spbci(X, A, shrink=1.0).n_iter)
    few, many = (
        counted(lambda limit=limit: sx.spbci(x, a, shrink=1.0, max_iter=limit)).launches
        for limit in (passes + 3, 500)
    )
    assert many <= few


@pytest.mark.parametrize("name", ["spbcn", "spbci"])
def test_a_nan_spectrum_does_not_ruin_a_fit_on_dask(cupy, name):
    da, spoilt, good = need("dask.array"), X.copy(), np.arange(12) != 4
    spoilt[4] = np.nan
    x = da.from_array(cupy.asarray(spoilt), chunks=(5, 40), asarray=False)
    found = getattr(sx.dask, name)(x, A).baseline.compute().get()
    assert_close(found[good], getattr(sx, name)(X[good], A[good]).baseline, 1e-8)
    assert np.isnan(found[4]).all()


CALLS = {
    "eilers": lambda x: sx.eilers(X=x),
    "asls": sx.asls,
    "spbcn": lambda x: sx.spbcn(x, A),
    "spbci": lambda x: sx.spbci(x, A),
    "apply": lambda x: sx.spbcn(X, A).model.apply(x, A),
}


@pytest.mark.parametrize("name", CALLS)
def test_work_is_done_on_the_device_of_the_array(cupy, monkeypatch, name):
    expected = CALLS[name](X).corrected
    if cupy.cuda.runtime.getDeviceCount() > 1:
        with cupy.cuda.Device(1):
            x = cupy.asarray(X)
        found = CALLS[name](x).corrected
        assert found.device == x.device
        return assert_close(found.get(), expected, 1e-8)
    # With one device, see that nothing is allocated without that device having been made current.
    x, guards, guard = cupy.asarray(X), [], devices.device_of

    @contextlib.contextmanager
    def recorded(array):
        guards.append(array)
        with guard(array):
            yield
        guards.pop()

    class Watcher(cupy.cuda.MemoryHook):
        def malloc_preprocess(self, **_):
            assert guards

    monkeypatch.setattr(devices, "device_of", recorded)
    with Watcher():
        fit = CALLS[name](x)
    assert_close(fit.corrected.get(), expected, 1e-8)


def test_a_call_stays_on_the_current_stream(cupy, monkeypatch):
    monkeypatch.setattr(readiness, "_proven", set())
    with cupy.cuda.Stream(non_blocking=True) as stream:
        x = cupy.asarray(X)
        assert devices.current_stream(x) == stream.ptr
        assert_close(sx.asls(x).baseline.get(), sx.asls(X).baseline, 1e-10)


@pytest.mark.parametrize("features", [("solve_shared", 2, None), ("reweight", 2, "arpls")])
def test_cuda_bindings_launch_without_cupy(cupy, features):
    pytest.importorskip("cuda.bindings.nvrtc")
    gpu, (kernel, order, rule) = drivers.reach(0, for_cupy=False), features
    assert type(gpu).__name__ == "BindingsGpu"
    # Long enough to need more shared memory than a kernel gets without asking.
    variant = variant_for(Features(kernel, "float64", order, rule), 3471, gpu.shared_limit)
    assert variant.shared_bytes > 48 * 1024
    self_check.verify(gpu, variant)


@pytest.mark.parametrize("through", ["bindings", "cupy"])
def test_tensors_launch_on_a_stream_that_is_not_cupys(cupy, monkeypatch, through):
    pytest.importorskip("stand_in_gpu", reason="only the stand-in GPU can read the host's memory")
    gpu, stream = drivers.reach(0, for_cupy=through == "cupy"), cupy.cuda.Stream()
    host_gpu.install(monkeypatch)
    monkeypatch.setattr(drivers, "reach", lambda ordinal, for_cupy: gpu)
    monkeypatch.setattr(devices, "current_stream", lambda x: stream.ptr)
    assert_close(sx.asls(torch.tensor(X)).baseline, sx.asls(X).baseline, 1e-10)


def test_torch_still_compiles_once_cupy_is_loaded(cupy):
    compiled = torch.compile(lambda x: sx.asls(x).corrected, fullgraph=True, backend="eager")
    assert_close(compiled(torch.tensor(X)), sx.asls(X).corrected, 1e-10)
