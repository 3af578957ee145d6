"""Running each stage in a process of its own, with a time limit and a log, and the last table."""

from __future__ import annotations

import contextlib
import json
import os
import shutil
import subprocess
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

import psutil

from .libraries import IS_REHEARSAL
from .stages import PYTHON, STAGES, Found, Stage

ROOT = Path(__file__).parents[2]
LOGS = Path("gpu-logs")
_SECONDS_TO_FIND = 30
_PASSED = "passed"


def run_stages(names: Sequence[str]) -> int:
    """All of them, if none is named. Returns the exit status."""
    LOGS.mkdir(exist_ok=True)
    start = time.monotonic()
    search = [*PYTHON, "-m", "benchmarks.gpu.libraries"]
    status, lines = _run("libraries", search, _SECONDS_TO_FIND, {})
    if status != _PASSED:
        print(f"The search for a GPU {status}: see {LOGS / 'libraries.log'}")
        return 1
    found: Found = json.loads([line for line in lines if line.startswith("{")][-1])
    if not found:
        print("\n### GPU\n\nNot measured: none of CuPy, torch and JAX found a CUDA device.")
        return 0
    chosen = [stage for stage in STAGES if not names or stage.name in names]
    stretch = sum(stage.seconds for stage in STAGES) / sum(stage.seconds for stage in chosen)
    stretch *= 10 if IS_REHEARSAL else 1
    deadline, rows, has_failed = start + _SECONDS_TO_FIND, [], False
    for stage in chosen:
        deadline += stretch * stage.seconds
        own, is_failure = _rows(stage, found, deadline - time.monotonic())
        rows, has_failed = rows + own, has_failed or is_failure
    cards = "; ".join(f"{name} on {card}" for name, card, _ in found.values())
    caveat = "\n\nThis is a rehearsal on an emulated driver. Its times mean nothing." * IS_REHEARSAL
    print(f"\n### GPU: {cards}{caveat}\n\nThe logs are in {LOGS}.\n")
    print("| Stage | Measure | Times | Result | Target |\n|---|---|---|---|---|", *rows, sep="\n")
    return int(has_failed)


def _rows(stage: Stage, found: Found, seconds: float) -> tuple[list[str], bool]:
    """Its part of the table, and whether it failed. A missed target is no failure."""
    (LOGS / f"{stage.name}.log").unlink(missing_ok=True)
    if stage.needs and stage.needs not in found:
        return [f"| {stage.name} | {stage.needs} found no GPU | | skipped | |"], False
    command = stage.command(found)
    if not shutil.which(command[0]):
        return [f"| {stage.name} | {command[0]} is not installed | | skipped | |"], False
    start = time.monotonic()
    status, lines = _run(stage.name, command, seconds, stage.settings)
    print(f"{stage.name}: {status}", flush=True)
    is_failure, last = status != _PASSED, [line for line in lines if line.strip()][-1:]
    remark = "".join(last).strip("= ").replace("|", "/")[:100]
    remark, result = (remark, f"**{status}**") if is_failure else ("", status)
    rows = [f"| {stage.name} | {remark} | {time.monotonic() - start:.0f} s | {result} | |"]
    return rows + [f"| {stage.name} {line}" for line in lines if line.startswith("| ")], is_failure


def _run(
    name: str, command: Sequence[str], seconds: float, settings: Mapping[str, str]
) -> tuple[str, list[str]]:
    """How it ended, and its log."""
    environment = {key: value for key, value in os.environ.items() if key != "XLA_FLAGS"}
    environment |= {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", **settings}
    path = LOGS / f"{name}.log"
    with path.open("wb") as log:
        process = psutil.Popen(
            command, stdout=log, stderr=subprocess.STDOUT, env=environment, cwd=ROOT
        )
        try:
            status = "failed" if process.wait(max(seconds, 0)) else _PASSED
        except psutil.TimeoutExpired:
            status = "ran out of time"
            # Workers that lived on would hold the card's memory, and spoil later timings.
            for member in (*process.children(recursive=True), process):
                with contextlib.suppress(psutil.NoSuchProcess):
                    member.kill()
            process.wait()
    return status, path.read_text("utf-8", "replace").splitlines()
