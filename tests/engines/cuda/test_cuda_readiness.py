"""When the CUDA kernels are trusted, and what a user hears when they are not."""

import sys

import numpy as np
import pytest
import torch

import spbc_xp as sx
from spbc_xp._base.arrays import devices
from spbc_xp._engines.cuda import drivers, readiness
from spbc_xp._engines.cuda.variant import Features, variant_for
from tests.catalogue import METHODS, having
from tests.engines.cuda import host_gpu
from tests.references import assert_close, peaks

X, A = peaks(3, 40)
REAL_REACH = drivers.reach.__wrapped__
pytestmark = pytest.mark.filterwarnings("ignore:.*did not converge")


@pytest.fixture
def gpu(monkeypatch):
    return host_gpu.install(monkeypatch)


def replacing(old, new):
    def rewrite(code):
        assert old in code
        return code.replace(old, new)

    return rewrite


PENALISED = list(having(lambda method: method.is_penalised))
LAM = "inverse_lam(1 / "
SHARED, EACH = Features("solve_shared", "float32", 1), Features("solve", "float32", 2)
WITH_KINKS = EACH._replace(is_uneven=True, has_breaks=True, has_kinks=True)
ASLS = Features("reweight", "float32", 2, "asls")
BROKEN = {
    "lam in a shared solve": (SHARED, LAM, "inverse_lam(Real(1.001) / "),
    "lam in a solve": (EACH, LAM, "inverse_lam(Real(0.999) / "),
    "lam in asls": (ASLS, LAM, "inverse_lam(Real(1.001) / "),
    "lam in airpls": (ASLS._replace(rule="airpls", order=1), LAM, "inverse_lam(Real(0.999) / "),
    "p": (ASLS, "Real(job.p)", "Real(job.p * 1.001)"),
    "the count of passes": (ASLS, "job.passes[number] = pass", "job.passes[number] = 2"),
    "the low-rank term": (SHARED, "term < job.rank", "term < 1"),
    "moments": (WITH_KINKS, "/ segment.per_weight", ""),
    "a barrier": (EACH, "own_end[warp] = end;\n        __syncthreads();", "own_end[warp] = end;"),
    "bad rows": (Features("project", "float32"), "!is_finite || ", ""),
}


@pytest.mark.parametrize("fault", BROKEN)
def test_the_check_catches_a_broken_kernel(gpu, fault):
    features, *change = BROKEN[fault]
    variant = variant_for(features, 1025 if fault == "a barrier" else 40, gpu.shared_limit)
    readiness.verify(gpu, variant)
    gpu.rewrite = replacing(*change)
    with pytest.raises(ArithmeticError, match="differs"):
        readiness.verify(gpu, variant)


def falls_back_with_one_warning(reason, spectra=X):
    x = torch.tensor(spectra)
    with pytest.warns(sx.BaselineWarning, match=f"portable path, because {reason}") as caught:
        fits = [(method, method(x, lam=1e2)) for method in (sx.eilers, sx.asls, sx.eilers)]
    assert [warning.filename for warning in caught] == [__file__]
    for method, fit in fits:
        assert_close(fit.baseline, method(spectra, lam=1e2).baseline, 1e-9)
    assert {sx.which_engine(x, method=name) for name in PENALISED} == {"portable"}


def test_a_wrong_kernel_falls_back(gpu):
    gpu.rewrite = replacing(LAM, "inverse_lam(Real(1.001) / ")
    falls_back_with_one_warning("a kernel failed its check.*ArithmeticError")
    assert not gpu.kernels()


def test_a_missing_library_is_named(gpu, monkeypatch):
    monkeypatch.setattr(drivers, "reach", REAL_REACH)
    for module in ("with_bindings", "with_cupy"):
        monkeypatch.delitem(sys.modules, f"spbc_xp._engines.cuda.{module}", raising=False)
    for module in ("cuda.bindings", "cupy"):
        monkeypatch.setitem(sys.modules, module, None)
    falls_back_with_one_warning(r"no library.*Install spbc_xp\[cuda13\]")


def test_long_spectra_fall_back(gpu):
    falls_back_with_one_warning("the kernels take at most 8192", peaks(1, 8193)[0])
    assert sx.which_engine(torch.ones(8193, 40).double(), axis=0) == "portable"
    assert sx.which_engine(torch.ones(8193, 40).double()) == "cuda"


def test_a_small_shared_memory_falls_back(gpu):
    gpu.shared_limit = host_gpu.SHARED_LIMITS[75]
    falls_back_with_one_warning("they are too long for this device", peaks(1, 5000)[0])


def test_another_make_of_gpu_falls_back(gpu, monkeypatch):
    monkeypatch.setattr(devices, "cuda_ordinal", lambda x: None)
    monkeypatch.setattr(devices, "is_on_gpu", torch.is_tensor)
    sx.eilers(torch.tensor(X), engine="portable")
    falls_back_with_one_warning("the kernels need an NVIDIA GPU")


def test_a_capture_never_waits_for_a_check(gpu, monkeypatch):
    x = torch.tensor(X)
    sx.eilers(x)
    monkeypatch.setattr(devices, "is_capturing", lambda x: True)
    gpu.started.clear()
    sx.eilers(x)
    with pytest.warns(sx.BaselineWarning, match="during a capture"):
        sx.asls(x, max_iter=1)
    assert gpu.started == [("solve_shared", host_gpu.STREAM)]
    monkeypatch.setattr(devices, "is_capturing", lambda x: False)
    assert sx.which_engine(x, method="asls") == "cuda"


KERNELS = {"eilers": ["solve_shared"], "spbcn": ["project", "project", "solve_shared"]}


@pytest.mark.parametrize("name", PENALISED)
def test_which_engine_agrees_with_what_runs(gpu, name):
    x, options = torch.tensor(X), {"shrink": 1.0, "max_iter": 1} if name == "spbci" else {}
    assert sx.which_engine(x, method=name) == "cuda"
    assert sx.which_engine(x, method=name, engine="portable") == "portable"
    gpu.started.clear()
    METHODS[name](x, *[A] * ("spbc" in name), **options)
    kernels = KERNELS.get(name, ["solve_shared" if name == "spbci" else "reweight"])
    # Only aspls takes a launch for each pass.
    assert (
        gpu.kernels()[:2] == ["solve_shared", "solve"]
        if name == "aspls"
        else gpu.kernels() == kernels
    )


def test_which_engine_checks_the_kernel_of_the_method(gpu):
    gpu.rewrite = lambda code: code.replace("Real(job.p)", "Real(0.9)")
    x = torch.tensor(X)
    assert sx.which_engine(x) == "cuda"
    with pytest.warns(sx.BaselineWarning, match="failed its check"):
        assert sx.which_engine(x, method="asls") == "portable"
    with pytest.raises(ValueError, match="method must be one of"):
        sx.which_engine(x, method="als")
    with pytest.raises(ValueError, match="axis is 2"):
        sx.which_engine(np.ones((2, 5)), axis=2)


def test_training_takes_three_kernels_whatever_the_passes(gpu):
    x = torch.tensor(X, requires_grad=True)
    sx.asls(x, max_iter=500).corrected.square().sum().backward()
    assert gpu.kernels() == ["reweight", "solve", "solve"]
