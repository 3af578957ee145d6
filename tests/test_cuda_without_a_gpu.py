"""The CUDA source, compiled for real GPUs, and run on the host through the real launcher."""

import ctypes
import functools
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest
import torch
from references import assert_close, peaks

import spbc_xp as sx
from spbc_xp._engines.cpu import engine as cpu
from spbc_xp._engines.cuda import driver, launch, self_check
from spbc_xp._engines.cuda.source import source
from spbc_xp._mathematics.problem import Penalty, Reweighting, System
from spbc_xp._mathematics.rules import RULES

pytestmark = pytest.mark.filterwarnings("ignore:.*did not converge")


@pytest.mark.parametrize("architecture", ["sm_75", "sm_80", "sm_90", "sm_120"])
def test_nvrtc_compiles_the_source(architecture):
    nvrtc = pytest.importorskip("cuda.bindings.nvrtc")
    variants = [("float32", "float32", 2), ("float64", "float64", 1), ("float32", "float64", 2)]
    rules = RULES if architecture == "sm_80" else ["arpls"]
    variants += [(*variants[i % 3], rule) for i, rule in enumerate(rules)]
    options = [option.encode() for option in (*driver.OPTIONS, f"-arch={architecture}")]
    for variant in variants:
        _, program = nvrtc.nvrtcCreateProgram(source(*variant).encode(), b"kernels.cu", 0, [], [])
        (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
        log = bytearray(nvrtc.nvrtcGetProgramLogSize(program)[1])
        nvrtc.nvrtcGetProgramLog(program, log)
        assert status == 0, log.decode()
        assert nvrtc.nvrtcGetCUBINSize(program)[1] > 0


@functools.cache
def host_library(code):
    names = (
        ["reweight"]
        if "#define NEEDS_NEGATIVES" in code
        else ["factor", "solve_shared", "solve_each"]
    )
    shim = (Path(__file__).parent / "cuda_on_host.h").read_text()
    text = "\n".join([shim, code, *(f"EXPORT({name})" for name in names)])
    with tempfile.TemporaryDirectory() as folder:
        command = ["g++", "-std=c++20", "-shared", "-fPIC", "-xc++", "-", "-o", f"{folder}/k.so"]
        subprocess.run(command, input=text.encode(), check=True)
        return ctypes.CDLL(f"{folder}/k.so")


def start_on_host(code, name, blocks, like, *arguments):
    values = [np.array(driver._argument(value)) for value in arguments]
    pointers = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
    assert getattr(host_library(code), f"run_{name}")(blocks, len(values), pointers)


@pytest.fixture
def emulated(monkeypatch):
    """CPU tensors take the CUDA path, self-check included. Yields the kernels started."""
    if not shutil.which("g++"):
        pytest.skip("needs g++")
    started = []
    monkeypatch.setattr(driver, "is_available", lambda x: True)
    monkeypatch.setattr(driver, "start", lambda *a: started.append(a[1:3]) or start_on_host(*a))
    monkeypatch.setattr(self_check, "_verdicts", {})
    monkeypatch.setattr(cpu, "supports", lambda system, x, task: isinstance(x, np.ndarray))
    return started


def both(method, X, *args, **options):
    fused = method(torch.tensor(X), *args, **options)
    return fused, method(X.astype(float), *args, engine="portable", **options)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("shape", [(1, 3), (37, 70), (64, 32)])
def test_solves_match_the_portable_path(emulated, dtype, order, shape):
    X, a = peaks(*shape)
    X, tolerance = X.astype(dtype), {"float64": 1e-11, "float32": 1e-4}[dtype]
    weights = np.random.default_rng(0).random(shape) * (np.arange(shape[1]) % 5 != 1)
    options = {"lam": [1.0, 1e4, 1e12], "diff_order": order}
    for fused, portable in (
        both(sx.eilers, X, **options),
        both(sx.eilers, X, weights=weights, **options),
        both(sx.spbcn, X, np.c_[a, a**2], exclude=weights[0] == 0, **options),
    ):
        assert_close(fused.baseline, portable.baseline, tolerance, X)
    assert emulated[-1][0] == "solve_shared"


@pytest.mark.parametrize(
    ("rule", "dtype", "order"),
    [*((rule, "float64", 2) for rule in RULES), ("arpls", "float32", 1), ("psalsa", "float32", 2)],
)
def test_reweighting_matches_the_portable_path(emulated, rule, dtype, order):
    X = peaks(35, 70)[0].astype(dtype)
    X[3], X[5, :9] = 2.5, np.nan
    for rows in (X, X[6:9]):
        options = {"lam": [1e2, 1e4], "diff_order": order, "nan_policy": "omit"}
        fused, portable = both(getattr(sx, rule), rows, return_weights=True, **options)
        assert_close(fused.baseline, portable.baseline, 1e-8 if dtype == "float64" else 1e-3, 5)
        assert emulated[-1][0] == "reweight"
        if dtype == "float64":
            assert_close(fused.weights, portable.weights, 1e-5)
            np.testing.assert_array_equal(fused.n_iter, portable.n_iter)
            np.testing.assert_array_equal(fused.converged, portable.converged)


def test_what_the_kernels_decline_takes_the_portable_path(emulated):
    X, steps = peaks(3, 40)[0], np.linspace(1, 3, 40)
    new = {"positions": steps.cumsum()}, {"breaks": [9]}, {"stiffness": steps[:3, None]}
    for options in new:
        fused, portable = both(sx.asls, X, lam=1e2, **options)
        assert_close(fused.baseline, portable.baseline, 1e-10)
    assert not emulated


def test_an_offset_does_not_hide_a_peak_in_float32(emulated):
    x = (65_000 + np.exp(-((np.linspace(-30, 30, 400)) ** 2))).astype("f4")
    assert_close(*(fit.baseline for fit in both(sx.psalsa, x, lam=1e3)), 2 * np.spacing(x[0]))


def test_blocks_reuse_a_bounded_scratch(emulated, monkeypatch):
    monkeypatch.setattr(launch, "SCRATCH_BYTES", 2 * 5 * 40 * 32 * 8)
    fused, portable = both(sx.asls, peaks(150, 40)[0], lam=[1e2, 1e3])
    assert emulated[-1] == ("reweight", 2)
    assert_close(fused.baseline, portable.baseline, 1e-10)


def test_long_float32_spectra_are_solved_in_double(emulated):
    fused, portable = both(sx.eilers, peaks(2, 20_000)[0].astype("f4"), lam=1e14)
    assert_close(fused.baseline, portable.baseline, 1e-6)


def test_gradients_run_on_the_kernels(emulated):
    X = torch.tensor(peaks(3, 40)[0], requires_grad=True)
    fused, portable = (
        torch.autograd.grad(sx.asls(X, lam=1e2, engine=engine).corrected.square().sum(), X)[0]
        for engine in ("auto", "portable")
    )
    assert [name for name, _ in emulated[-2:]] == ["solve_each"] * 2
    assert_close(fused, portable, 1e-10)


def test_a_bad_spectrum_is_nan_and_unconverged(emulated):
    x = torch.tensor(peaks(3, 40)[0])[None]
    x[0, 1, 7] = torch.inf
    system = System(Penalty(2, torch.tensor([[[1e3]]]).double()))
    z, _, converged, _ = launch.reweight(system, x, Reweighting("asls", 50, 1e-3, 0.01))
    assert z.isnan().all(-1).tolist() == (~converged).tolist() == [[False, True, False]]


@pytest.mark.parametrize("fault", ["wrong result", "no compiler"])
def test_a_failing_kernel_warns_once_and_falls_back(emulated, monkeypatch, fault):
    def start(code, *arguments):
        if fault == "no compiler":
            raise OSError("libnvrtc not found")
        start_on_host(code.replace("load * after.w", "-load * after.w"), *arguments)

    monkeypatch.setattr(driver, "start", start)
    with pytest.warns(sx.BaselineWarning, match="failed its check.*portable") as caught:
        results = [both(sx.eilers, peaks()[0]) for _ in range(2)]
    assert len(caught) == 1
    assert_close(results[1][0].baseline, results[1][1].baseline, 1e-12)
    assert sx.which_engine(torch.ones(2, 5).double()) == "portable"
