"""Streaming a 4 GB cube through the command line. It needs 9 GB of temporary disk space."""

from __future__ import annotations

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import zarr

import spbc_xp as sx

from .harness import agree, heading, peak_resident_bytes, ratio, report, standard_batch


def corrected(folder: Path, source: str, *options: str) -> tuple[float, int]:
    """Seconds, and peak resident bytes."""
    command = [sys.executable, "-m", "spbc_xp", "correct", source, *options]
    start = time.perf_counter()
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with psutil.Popen(command, cwd=folder, **quiet) as process:
        peak = peak_resident_bytes(process, 0.01)
    return time.perf_counter() - start, peak


def from_envi(folder: Path, cube: zarr.Array) -> tuple[float, int]:
    """The same cube, interleaved by line. Its store is removed, for the disk space."""
    lines, samples, bands = cube.shape
    sizes = f"lines = {lines}\nsamples = {samples}\nbands = {bands}"
    (folder / "raw.hdr").write_text(
        f"ENVI\n{sizes}\ndata type = 4\ninterleave = bil\nbyte order = 0"
    )
    with (folder / "raw.dat").open("wb") as file:
        for row in range(0, lines, 4):
            file.write(cube[row : row + 4].transpose(0, 2, 1).astype("<f4").tobytes())
    expected = sx.asls(cube[-1]).corrected
    shutil.rmtree(folder / "cube.zarr")
    found = corrected(folder, "raw.hdr", "--method", "asls", "--workers", "2", "-o", "out.zarr")
    agree(zarr.open_array(folder / "out.zarr/values")[-1], expected, 0)
    return found


def run() -> None:
    X, water = standard_batch(1000, 1000)
    heading("Streaming to Zarr from the command line: float32, 1000 channels, two threads")
    found = {}
    for rows in (100, 1000):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            group = zarr.create_group(folder / "cube.zarr")
            cube = group.create_array(
                "spectra", shape=(rows, *X.shape), chunks=(4, *X.shape), dtype="f4"
            )
            group.create_array("water", data=np.tile(water, (rows, 1)))
            for row in range(0, rows, 4):
                cube[row : row + 4] = X + 1e-3 * np.arange(row, row + 4)[:, None, None]
            for method, extra in (("spbcn", ["--analyte", "water"]), ("asls", [])):
                options = "--method", method, *extra, "--workers", "2", "-o", "out.zarr"
                found[method, rows] = corrected(folder, "cube.zarr", *options)
            agree(zarr.open_array(folder / "out.zarr/spectra")[-1], sx.asls(cube[-1]).corrected, 0)
            shutil.rmtree(folder / "out.zarr")
            found["envi", rows] = from_envi(folder, cube)
    report("`asls` from ENVI, peak memory on 4 GB", found["envi", 1000][1] / 1e9, " GB", most=1)
    for method in ("asls", "spbcn"):
        report(f"`{method}`, peak memory on 4 GB", found[method, 1000][1] / 1e9, " GB", most=1)
        ratio(f"`{method}`, 4 GB / 0.4 GB", found[method, 1000][0], found[method, 100][0], most=12)
