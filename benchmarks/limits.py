"""Memory on awkward input, and the wait after Ctrl-C. Each case has a process of its own."""

from __future__ import annotations

import gzip
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from .harness import heading, peak_resident_bytes, report

_START = """
import contextlib, signal, sys, numpy as np, spbc_xp as sx, spbc_xp.io
signal.signal(signal.SIGINT, signal.default_int_handler)
x = np.sin(np.arange(200_000) / 5e3) + np.random.default_rng(0).normal(0, 0.1, 200_000)
"""


def started(job: str, setup: str = "") -> psutil.Popen:
    """A process that is ready to do `job` when its input is closed."""
    code = f"{_START}{setup}\nprint(flush=True); sys.stdin.read()\n{job}"
    command = [sys.executable, "-W", "ignore", "-c", code]
    process = psutil.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    process.stdout.readline()
    return process


def megabytes_beyond_import(job: str) -> float:
    with started(job) as process:
        before = process.memory_info().rss
        process.stdin.close()
        return (max(before, peak_resident_bytes(process, 0.002)) - before) / 1e6


def seconds_after_ctrl_c() -> float:
    job = "with contextlib.suppress(KeyboardInterrupt): sx.asls(X, tol=0, max_iter=10**6)"
    setup = "X = x.reshape(200, -1); sx.asls(X, tol=0)"
    with started(f"{job}\nprint(flush=True)", setup) as process:
        process.stdin.close()
        time.sleep(1)
        start = time.perf_counter()
        process.send_signal(signal.SIGINT)
        process.stdout.readline()
        return time.perf_counter() - start


def run() -> None:
    heading("Limits: memory beyond the import, and Ctrl-C")
    for criterion in ("gcv", "reml"):
        used = megabytes_beyond_import(f"sx.select_lam(x, 'eilers', criterion={criterion!r})")
        report(f"`select_lam` by {criterion}, 200,000 channels", used, " MB", most=300)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "large.csv.gz"
        path.write_bytes(gzip.compress(b"1,2\n" * 2**22) * 150)
        job = (
            f"with contextlib.suppress(ValueError): sx.io.read({str(path)!r}); raise SystemExit(1)"
        )
        report("Refusing a gzip file of 2.5 GB", megabytes_beyond_import(job), " MB", most=300)
    report("From Ctrl-C to the end of a kernel", seconds_after_ctrl_c(), " s", most=1)
