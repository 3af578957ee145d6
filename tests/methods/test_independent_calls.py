"""A call depends on no earlier call, and leaves nothing behind for later ones or other threads."""

import dataclasses
import os
import pickle
import subprocess
import sys
import threading
import time
import warnings
from pathlib import Path

import numpy as np
import pytest

import spbc_xp as sx
from spbc_xp._base.arrays import is_array, to_numpy, transfer
from tests.catalogue import METHODS, SMOOTHERS, SUPERVISED
from tests.optional import FRAMEWORK, SLOW, framework, jax, tensor, torch
from tests.references import assert_close, peaks, uneven

X, A = peaks()


def arrays_in(result):
    for field in dataclasses.fields(result):
        value = getattr(result, field.name)
        if dataclasses.is_dataclass(value):
            yield from arrays_in(value)
        elif is_array(value) and field.name != "_spectra":
            yield value


@SLOW
@pytest.mark.filterwarnings("ignore::spbc_xp.BaselineWarning")
@pytest.mark.parametrize("convert", [np.array, framework(tensor)])
@pytest.mark.parametrize("lam", [100.0, [10.0, 100.0], np.array([10.0, 100.0])])
@pytest.mark.parametrize("name", [*SMOOTHERS, "rubberband", *SUPERVISED])
def test_editing_a_result_changes_no_later_call(name, lam, convert, engine, monkeypatch):
    monkeypatch.setattr(transfer, "_entries", type(transfer._entries)())

    def call():
        positions = np.random.default_rng(0).permutation(uneven(90))
        inputs = (convert(X), A)[: 1 + (name in SUPERVISED)]
        return METHODS[name](*inputs, lam=lam, positions=positions, engine=engine)

    fit = call()
    expected = to_numpy(fit.corrected).copy()
    for array in (fit.corrected, *arrays_in(fit)):
        held = map(to_numpy, transfer._entries.values())
        assert not any(np.shares_memory(to_numpy(array), constant) for constant in held)
        to_numpy(array)[...] = 0
    np.testing.assert_array_equal(to_numpy(call().corrected), expected)


@pytest.mark.filterwarnings("ignore:.*end of the grid")
def test_editing_a_selection_changes_no_later_one():
    sx.select_lam(X, lam=[1e2, 1e4]).grid[:] = 1
    assert sx.select_lam(X, lam=[1e2, 1e4]).grid.tolist() == [1e2, 1e4]


@pytest.mark.parametrize("convert", [np.array, framework(tensor)])
def test_edits_to_corrected_last(convert):
    fit = sx.eilers(convert(X))
    fit.corrected[0] = 7
    assert fit.corrected is fit.corrected
    assert (pickle.loads(pickle.dumps(fit)).corrected[0] == 7).all()


@FRAMEWORK
@pytest.mark.parametrize("transform", ["compile", "vmap"])
def test_edits_to_corrected_last_in_a_trace(transform):
    def edited(x):
        fit = sx.eilers(x)
        fit.corrected[..., 0] = 7
        return fit.corrected

    options = {"fullgraph": True, "backend": "eager"} if transform == "compile" else {}
    assert (getattr(torch, transform)(edited, **options)(torch.tensor(X))[:, 0] == 7).all()


@FRAMEWORK
@pytest.mark.parametrize("mode", ["no_grad", "inference_mode"])
def test_a_look_at_corrected_does_not_cost_its_gradient(mode):
    x = torch.tensor(X, requires_grad=True)
    fit = sx.eilers(x)
    with getattr(torch, mode)():
        assert_close(fit.corrected.numpy(), sx.eilers(X).corrected, 1e-12)
    found, expected = (
        torch.autograd.grad(f.corrected.square().sum(), x)[0] for f in (fit, sx.eilers(x))
    )
    assert torch.equal(found, expected)


@FRAMEWORK
def test_corrected_keeps_no_tracer():
    fit = sx.eilers(jax.numpy.asarray(X))
    inside = jax.jit(lambda scale: scale * fit.corrected)(1.0)
    assert_close(np.asarray(fit.corrected), np.asarray(inside), 1e-12)


def test_no_code_changes_the_filters_of_warnings():
    changers = ("catch_warnings", "simplefilter", "filterwarnings")
    sources = Path(sx.__file__).parent.rglob("*.py")
    assert not [
        path.name for path in sources if any(c in path.read_text("utf-8") for c in changers)
    ]


def test_another_thread_is_warned_while_a_selection_keeps_quiet(monkeypatch):
    from spbc_xp._methods.lam import criteria

    score = criteria.distance

    def meanwhile(*arguments):
        thread = threading.Thread(target=lambda: sx.arpls(X, max_iter=1))
        thread.start()
        thread.join()
        return score(*arguments)

    monkeypatch.setattr(criteria, "distance", meanwhile)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sx.select_lam(X, max_iter=2)
    counts = [str(w.message).partition("max_iter=")[2][:1] for w in caught]
    assert list(filter(None, counts)) == ["1"]


def python(code, **environment):
    command = [sys.executable, "-c", f"import numpy as np, spbc_xp as sx\n{code}"]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, env=os.environ | environment
    )


@SLOW
def test_a_corrupt_cache_is_compiled_again(tmp_path):
    def result():
        code = "print(sx.eilers(np.sin(np.arange(90.0))[None] * np.c_[1:9]).baseline.sum())"
        return float(python(code, NUMBA_CACHE_DIR=str(tmp_path)).communicate()[0])

    expected = result()
    for pattern, damage in [
        ("*.nbi", lambda data: data[: len(data) // 2]),
        ("*.nbc", lambda data: data[:2000] + bytes(2000) + data[4000:]),
    ]:
        (file,) = tmp_path.rglob(pattern)
        file.write_bytes(damaged := damage(file.read_bytes()))
        assert result() == expected
        assert file.read_bytes() != damaged


@SLOW
@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_ends_a_kernel_that_would_run_for_hours(workers):
    import signal

    child = python(
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "x = np.random.default_rng(0).random((256, 1000))\n"
        "before = sx.asls(x, tol=0).baseline\n"  # so that the signal does not meet the compiler
        "try:\n"
        "    print(flush=True)\n"
        f"    sx.asls(x, tol=0, max_iter=10**7, workers={workers})\n"
        "except KeyboardInterrupt:\n"
        "    print((sx.asls(x, tol=0).baseline == before).all())"
    )
    try:
        child.stdout.readline()
        time.sleep(0.5)
        child.send_signal(signal.SIGINT)
        assert child.communicate(timeout=120)[0] == "True\n"
    finally:
        child.kill()
