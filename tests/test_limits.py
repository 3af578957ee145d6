"""No size that an argument or a stored file states can take all the time or the memory."""

import io
import json
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import numpy as np
import pytest

import spbc_xp as sx
from spbc_xp._engines.cpu.threads import stopping_all
from spbc_xp._engines.cpu.unpenalised import launch as unpenalised
from tests.references import peaks
from tests.shared_data import STORED

X, A = peaks(12, 40)
HUGE = 10**12


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("smooth_half_window", lambda: sx.snip(X, smooth_half_window=10**7)),
        ("smooth_half_window", lambda: sx.rubberband(X, smooth_half_window=41)),
        ("smooth_half_window", lambda: sx.calibrate(X, A, treatment="snip(smooth_half_window=99)")),
        ("max_half_window", lambda: sx.snip(X, max_half_window=10**30)),
        ("half_window", lambda: sx.mor(X, half_window=range(1, HUGE))),
        ("segments", lambda: sx.rubberband(X, segments=HUGE)),
        ("poly_order", lambda: sx.poly(np.ones(10**5), poly_order=10**4)),
        ("poly_order", lambda: sx.preprocess.emsc(X, X[0], poly_order=10**4)),
        ("window_length", lambda: sx.preprocess.savgol(np.ones(10**5), 99_999)),
        ("max_iter", lambda: sx.asls(X, max_iter=HUGE)),
        ("workers", lambda: sx.asls(X, workers=10**6)),
        ("lam", lambda: sx.asls(X, lam=range(1, HUGE))),
        ("lam", lambda: sx.asls(X, lam=np.broadcast_to(1.0, HUGE))),
        ("breaks", lambda: sx.asls(X, breaks=range(HUGE))),
        ("n_splits", lambda: sx.evaluate(X, A, n_splits=10**9)),
        ("treatment", lambda: sx.calibrate(X, A, treatment=["snv"] * 1000)),
        ("n_spectra", lambda: sx.datasets.simulate(10**9, 10**6)),
    ],
)
def test_an_absurd_size_is_refused_by_name(name, call):
    with pytest.raises((ValueError, MemoryError), match=f"^{name} (is|has|x) "):
        call()


@pytest.mark.parametrize(
    "call",
    [
        lambda x: sx.snip(x, max_half_window=10**5, smooth_half_window=10**5),
        lambda x: sx.modpoly(x, max_iter=10**9, tol=0),
    ],
)
def test_a_kernel_can_be_stopped_within_one_spectrum(call, monkeypatch):
    """Either would run for hours. The stop comes once the kernel has begun."""
    x, begun, share_out = (
        np.random.default_rng(0).normal(size=2 * 10**5),
        Event(),
        unpenalised.share_out,
    )
    monkeypatch.setattr(unpenalised, "share_out", lambda *a, **k: begun.set() or share_out(*a, **k))
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(call, x)
        begun.wait()
        time.sleep(0.3)
        with stopping_all(), pytest.raises(InterruptedError):
            running.result()


def calibration_with(change):
    arrays = dict(np.load(STORED / "calibration_chain_version_1.npz"))
    header = json.loads(arrays["calibration"].tobytes())
    more = change(header) or {}
    return arrays | {"calibration": np.frombuffer(json.dumps(header).encode(), np.uint8)} | more


def mentioned_often(header):
    header["extra"] = [{"array": "large"}] * 1000
    return {"large": np.random.default_rng(0).random(10**5)}


def with_packed_model(header):
    model, packed = dict(np.load(STORED / "spbcn_version_2.npz")), io.BytesIO()
    np.savez_compressed(packed, **model | {"coefficients": np.zeros((10**7, 1))})
    header["steps"][0]["model"] = {"array": "packed"}
    return {"packed": np.frombuffer(packed.getvalue(), np.uint8)}


@pytest.mark.parametrize(
    "change",
    [
        lambda header: {"array_0": np.zeros(10**7)},
        lambda header: {"calibration": np.full(10**8, 32, np.uint8)},
        lambda header: header["treatments"][0].extend([0] * 1000),
        mentioned_often,
        with_packed_model,
    ],
)
def test_a_small_file_cannot_take_much_memory(tmp_path, change):
    np.savez_compressed(tmp_path / "c.npz", **calibration_with(change))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="damaged"):
            sx.load_calibration(tmp_path / "c.npz")
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()


def test_a_true_file_that_was_compressed_still_opens(tmp_path):
    np.savez_compressed(tmp_path / "c.npz", **calibration_with(lambda header: None))
    assert sx.load_calibration(tmp_path / "c.npz").rmse > 0
