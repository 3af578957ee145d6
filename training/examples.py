"""Simulated spectra on the grid of `auto`, as the training reads them."""

from __future__ import annotations

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

from spbc_xp._engines.portable.auto.grid import on_grid
from spbc_xp._mathematics.auto.formulas import POINTS

from .simulation import example


def gridded_example(seed: int) -> np.ndarray:
    """Rows: the spectrum, how far it was seen, its baseline, where that counts, and its length."""
    x, baseline, included, judged = example(seed)
    spectra, grid = on_grid(x[None], None if included.all() else included[None], None)
    points = grid.points[0]  # which are level at dead ends
    inside = slice(np.flatnonzero(points == points[0])[-1], np.argmax(points) + 1)
    truth, counted = (
        np.interp(np.arange(POINTS), points[inside], values[inside])
        for values in (baseline, judged)
    )
    truth = (truth - grid.lowest[0]) / max(grid.size.item(), 1e-12)
    rows = spectra.y[0], spectra.seen[0], truth, counted, np.full(POINTS, spectra.channels.item())
    return np.array(rows, np.float32)


def simulated(count: int) -> np.ndarray:
    """Those of the seeds from 0."""
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), _on_one_thread) as pool:
        examples = pool.map(gridded_example, range(count), chunksize=500)
        return np.fromiter(examples, ("f4", (5, POINTS)), count)


def _on_one_thread() -> None:
    threadpool_limits(1)
