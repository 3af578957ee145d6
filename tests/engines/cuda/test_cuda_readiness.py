"""When the CUDA kernels are trusted, and what a user hears when they are not."""

import functools
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import spbc_xp as sx
from spbc_xp._base.arrays import devices
from spbc_xp._engines.cuda import drivers, self_check
from spbc_xp._engines.cuda.pieces import features_of
from spbc_xp._engines.cuda.variant import Features, variant_for
from spbc_xp._mathematics.unpenalised import Automatic, Opening, Polynomial, Snip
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
POLYNOMIAL, SNIP, OPENING, AUTO = (
    features_of(task, "float32") for task in (Polynomial(), Snip(), Opening(), Automatic(1))
)
BROKEN = {
    "lam in a shared solve": (SHARED, LAM, "inverse_lam(Real(1.001) / "),
    "lam in a solve": (EACH, LAM, "inverse_lam(Real(0.999) / "),
    "lam in asls": (ASLS, LAM, "inverse_lam(Real(1.001) / "),
    "lam in airpls": (ASLS._replace(rule="airpls", order=1), LAM, "inverse_lam(Real(0.999) / "),
    "p": (ASLS, "Real(job.p)", "Real(job.p * 1.001)"),
    "p on the device": (ASLS, "? *job.varying_p.values", "? Real(0.301)"),
    "adapted weights": (
        ASLS._replace(rule="aspls"),
        "tooth, largest)",
        "tooth, Real(1.01) * largest)",
    ),
    "the count of passes": (ASLS, "job.passes[number] = pass", "job.passes[number] = 2"),
    "the low-rank term": (SHARED, "term < job.rank", "term < 1"),
    "moments": (WITH_KINKS, "/ segment.per_weight", ""),
    "a barrier": (EACH, "own_end[warp] = end;\n        __syncthreads();", "own_end[warp] = end;"),
    "bad rows": (Features("project", "float32"), "!is_good || ", ""),
    "bad analytes": (Features("basis", "float32"), "job.is_finite[i] && ", ""),
    "the ceiling": (
        POLYNOMIAL,
        "Real(task.num_std) * spread",
        "Real(0.51) * spread * !!task.num_std",
    ),
    "the stop": (POLYNOMIAL, "size, task.tol)", "size, 0)"),
    "turns in global memory": (POLYNOMIAL, "row += job.blocks", "row += job.spectra"),
    "a bridge": (SNIP, "value(right), share)", "value(right), 0)"),
    "the margins": (SNIP, "sums.moment, margin, inward", "sums.moment, margin, 0"),
    "an own window": (OPENING, "tried - calm : tried", "tried + 9 : tried"),
    "a barrier of the windows": (OPENING, "__syncthreads();\n            from", "from"),
    "the network": (AUTO, "value < 0 ? 0 : value", "value < 0 ? value / 64 : value"),
    "a dead end": (AUTO, "? count : 0", "? 0 : 0"),
    "a gap of the axis": (AUTO, "? nearness(width, share)", "? 1"),
}


@pytest.mark.parametrize("fault", BROKEN)
def test_the_check_catches_a_broken_kernel(gpu, fault):
    features, *change = BROKEN[fault]
    variant = variant_for(features, 1025 if fault == "a barrier" else 40, gpu.shared_limit)
    assert self_check.verify(gpu, variant) < self_check.TOLERANCES["float32"] / 4
    gpu.rewrite = replacing(*change)
    with pytest.raises(ArithmeticError, match="differs"):
        self_check.verify(gpu, variant)


@pytest.mark.parametrize(("rule", "n"), [("lsrpls", 7000), ("aspls", 200)])
def test_the_steepest_rules_pass_with_room_to_spare(gpu, rule, n):
    variant = variant_for(Features("reweight", "float32", 2, rule, True), n, gpu.shared_limit)
    assert self_check.verify(gpu, variant) < self_check.TOLERANCES["float32"] / 4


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
    falls_back_with_one_warning("a kernel failed its check.*differs.*Update the driver")
    assert not gpu.kernels()


def failing_once(error):
    errors = [error]

    def rewrite(code):
        if errors:
            raise errors.pop()
        return code

    return rewrite


def test_a_failure_to_compile_is_remembered(gpu):
    gpu.rewrite = failing_once(drivers.CompileError("no headers"))
    falls_back_with_one_warning("a kernel did not compile.*no headers.*Install")


@pytest.mark.parametrize("error", [torch.OutOfMemoryError, MemoryError, RuntimeError])
def test_a_full_card_costs_only_the_call_that_met_it(gpu, error):
    x, gpu.rewrite = torch.tensor(X), failing_once(error("out of memory. Tried to allocate 2 MiB"))
    with pytest.warns(sx.BaselineWarning, match=r"out of memory\). The next call tries") as caught:
        assert_close(sx.eilers(x).baseline, sx.eilers(X).baseline, 1e-9)
    assert "Install" not in str(caught[0].message)
    assert not gpu.kernels()
    sx.eilers(x), sx.asls(x)
    assert gpu.kernels() == ["solve_shared", "reweight"]


def test_a_device_that_was_busy_is_reached_for_again(gpu, monkeypatch):
    connect = failing_once(RuntimeError("CUDA_ERROR_DEVICE_UNAVAILABLE"))
    library = SimpleNamespace(load_compiler=lambda: None, BindingsGpu=lambda _: connect(gpu))
    monkeypatch.setitem(sys.modules, "spbc_xp._engines.cuda.with_bindings", library)
    monkeypatch.setattr(drivers, "reach", functools.cache(REAL_REACH))
    with pytest.warns(sx.BaselineWarning, match="just now"):
        assert sx.which_engine(torch.tensor(X)) == "portable"
    assert sx.which_engine(torch.tensor(X)) == "cuda"


def test_the_check_takes_its_memory_from_torch(gpu):
    gpu.mirrored = None
    assert {sx.which_engine(torch.tensor(X), method=name) for name in ("asls", "auto")} == {"cuda"}


def test_a_capture_with_a_tensor_p_needs_no_new_kernel(gpu, monkeypatch):
    host_gpu.hide_values(monkeypatch)
    x, p = (torch.tensor(value, dtype=float, requires_grad=True) for value in (X, 0.1))

    def step():
        fit = sx.asls(x, p=p)
        torch.autograd.grad(fit.corrected.square().sum(), (x, p))
        assert_close(fit.baseline.detach(), sx.asls(X, p=p.item()).baseline, 1e-10)
        return gpu.kernels()

    warm = step()
    monkeypatch.setattr(devices, "is_capturing", torch.is_tensor)
    p.detach().fill_(0.03)
    assert step() == warm == ["reweight", "solve", "solve"]


def test_a_warm_up_on_blank_spectra_meets_every_kernel_of_a_capture(gpu, monkeypatch):
    host_gpu.hide_values(monkeypatch)

    def kernels(spectra):
        x = torch.tensor(spectra, requires_grad=True)
        sx.arpls(x, max_iter=2).corrected.square().sum().backward()
        return set(gpu.kernels())

    warm = kernels(0 * X)
    monkeypatch.setattr(devices, "is_capturing", torch.is_tensor)
    assert kernels(X) == warm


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


KERNELS = {
    **{name: ["solve_shared"] for name in ("eilers", "spbci")},
    **{name: ["polynomial"] for name in ("poly", "modpoly", "imodpoly")},
    "spbcn": ["project", "basis", "project", "solve_shared"],
    "snip": ["snip"],
    "mor": ["opening"],
    "auto": ["automatic"],
    "rubberband": [],
}


@pytest.mark.parametrize("name", METHODS)
def test_which_engine_agrees_with_what_runs(gpu, name):
    x, options = torch.tensor(X), {"shrink": 1.0, "max_iter": 1} if name == "spbci" else {}
    kernels = KERNELS.get(name, ["reweight"])
    assert sx.which_engine(x, method=name) == ("cuda" if kernels else "portable")
    assert sx.which_engine(x, method=name, engine="portable") == "portable"
    gpu.started.clear()
    METHODS[name](x, *[A] * ("spbc" in name), **options)
    assert gpu.kernels() == kernels


class Operations(TorchDispatchMode):
    """Each would be a launch or a wait on a GPU."""

    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        if not operation.is_view and "empty" not in operation.__name__:
            self.names.append(operation.__name__)
        return operation(*arguments, **options or {})


MOST_LAUNCHES = dict.fromkeys(["snip", "mor", "modpoly", "imodpoly", "aspls"], 30)


@pytest.mark.parametrize(("name", "most"), [*MOST_LAUNCHES.items(), ("auto", 149), ("spbcn", 19)])
def test_torch_makes_few_launches_and_no_wait(gpu, monkeypatch, name, most):
    host_gpu.hide_values(monkeypatch)
    given = [torch.tensor(values).float() for values in (X, A)[: 1 + (name == "spbcn")]]
    METHODS[name](*given)
    gpu.started.clear()
    with Operations() as operations:
        METHODS[name](*given)
    assert len(operations.names) + len(gpu.kernels()) <= most, operations.names
    assert not [name for name in operations.names if "local_scalar" in name]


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
