"""Timing, checking and printing, and the data that the sections share."""

from __future__ import annotations

import os
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import spbc_xp as sx

#: The cookie spectra are downloaded if they are not here. Other real sets are used if they are.
DATA = Path(os.environ.get("SPBC_XP_DATA", Path(__file__).parents[2] / "shared" / "data"))


def cookie() -> sx.datasets.Dataset:
    return sx.datasets.fetch_cookie(DATA if (DATA / "cookie.rda").exists() else None)


def standard_batch(m: int = 4096, n: int = 700) -> tuple[Any, Any]:
    """Cookie rows, resampled, with noise of 1e-3; and their water contents."""
    data, rng = cookie(), np.random.default_rng(0)
    rows = rng.integers(72, size=m)
    stretched = np.array([np.interp(np.linspace(0, 699, n), range(700), x) for x in data.spectra])
    return stretched[rows] + 1e-3 * rng.normal(size=(m, n)), data.analytes["water"][rows]


def uneven_axis(n: int) -> Any:
    """Steps that drift from 1 to 1.5, as a spectrograph's do."""
    return np.linspace(1, 1.5, n).cumsum()


def timed(job: Callable[[], Any], budget: float = 1.5, least_runs: int = 3) -> tuple[float, Any]:
    """The best time of the runs that fit the budget, and the result. Both sides get the same."""
    best, spent, runs = float("inf"), 0.0, 0
    while runs < (1 if spent > 20 else least_runs) or spent < budget:
        result = None  # so that two results are never held at once
        start = time.perf_counter()
        result = job()
        elapsed = time.perf_counter() - start
        best, runs = min(best, elapsed), runs + 1
        spent += elapsed if runs > 1 or elapsed > 20 else 0  # the first run may have compiled
    return best, result


def raced(*jobs: Callable[[], Any]) -> list[tuple[float, Any]]:
    """Like `timed`, in three rounds that take turns, so that a busy spell hits every job."""
    best, results = [float("inf")] * len(jobs), [None] * len(jobs)
    for _ in range(3):
        for i, job in enumerate(jobs):
            seconds, results[i] = timed(job, budget=0.5, least_runs=1)
            best[i] = min(best[i], seconds)
    return list(zip(best, results, strict=True))


def peak_bytes(job: Callable[[], Any]) -> int:
    """Allocations by NumPy, which also makes all of the kernels' scratch."""
    job()
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def peak_resident_bytes(process: psutil.Popen, interval: float) -> int:
    """Watch a process to its end, which must be a success."""
    peak = 0
    while process.poll() is None:
        peak = max(peak, process.memory_info().rss)
        time.sleep(interval)
    assert process.returncode == 0
    return peak


def agree(ours: Any, theirs: Any, tolerance: float, scale: Any = 1.0) -> None:
    difference = np.abs(np.asarray(ours) - np.asarray(theirs)).max() / np.abs(scale).max()
    if not difference <= tolerance:
        raise AssertionError(f"the outputs differ by {difference:.1e}, more than {tolerance:.0e}")


def heading(title: str) -> None:
    print(f"\n### {title}\n\n| Measure | Times | Result | Target |\n|---|---|---|---|", flush=True)


def report(
    label: str,
    value: float,
    unit: str = "x",
    detail: str = "",
    least: float | None = None,
    most: float | None = None,
) -> None:
    target = "" if least is None else f"≥ {least:g}" + " **missed**" * (not value >= least)
    target += "" if most is None else f" ≤ {most:g}" + " **missed**" * (not value <= most)
    shown = f"{value:.3g}" if value < 1000 else f"{value:.0f}"
    print(f"| {label} | {detail} | {shown}{unit} | {target.strip()} |", flush=True)


def ratio(label: str, first: float, second: float, **target: float | None) -> None:
    """The first time over the second."""
    shown = (f"{t:.3g} s" if t >= 1 else f"{t * 1e3:.3g} ms" for t in (first, second))
    report(label, first / second, "x", " / ".join(shown), **target)
