"""The stages of `python -m benchmarks gpu`, as far as they can be tried without a GPU."""

import json
import sys

import psutil
import pytest
import torch

from benchmarks.gpu import libraries, measures, runner
from benchmarks.gpu.stages import PYTHON, STAGES, Stage
from spbc_xp._engines.cuda import drivers
from tests.engines.cuda import host_gpu

FOUND = {"torch": ["torch", "a card", 8 * 2**30]}


def running(name, code, seconds=200, **others):
    return Stage(name, seconds, lambda found: [*PYTHON, "-c", code], **others)


@pytest.fixture
def staged(monkeypatch, tmp_path, capsys):
    """Runs stages on a machine whose torch claims a GPU. Returns the status and the table."""
    run = runner._run
    monkeypatch.setattr(runner, "LOGS", tmp_path)
    monkeypatch.setattr(
        runner,
        "_run",
        lambda name, *rest: (
            ("passed", [json.dumps(FOUND)]) if name == "libraries" else run(name, *rest)
        ),
    )

    def table(*stages):
        monkeypatch.setattr(runner, "STAGES", stages)
        status, lines = runner.run_stages([]), capsys.readouterr().out.splitlines()
        return status, [
            [cell.strip() for cell in line.split("|")[1:-1]] for line in lines if line[:2] == "| "
        ][1:]

    return table


def test_a_failed_stage_does_not_stop_the_next(staged, tmp_path, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--slow")
    fallback = "from spbc_xp._engines.cuda import readiness; readiness.warn_of_fallback('of this')"
    status, rows = staged(
        running("fallback", fallback),
        running("absent", "", needs="cupy"),
        Stage("tool", 1, lambda found: ["no-such-sanitizer"]),
        running("last", "import os; print('| flags | |', os.environ.get('XLA_FLAGS'), '| |')"),
    )
    assert status == 1
    assert [(row[0], row[3]) for row in rows] == [
        ("fallback", "**failed**"),
        ("absent", "skipped"),
        ("tool", "skipped"),
        ("last", "passed"),
        ("last", "None"),
    ]
    assert "because of this" in (tmp_path / "fallback.log").read_text()
    assert staged(running("fine", ""))[0] == 0


def test_a_stage_that_hangs_is_ended_with_its_workers(tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "LOGS", tmp_path)
    worker = "import os, time; print(os.getpid(), flush=True); time.sleep(600)"
    code = f"import subprocess, sys; subprocess.run([sys.executable, '-c', {worker!r}])"
    status, lines = runner._run("hangs", [sys.executable, "-c", code], 2, {})
    assert status == "ran out of time"
    for process in psutil.process_iter(["pid", "status"]):
        assert str(process.pid) not in lines or process.info["status"] != psutil.STATUS_SLEEPING


def test_the_limits_add_up_to_under_ten_minutes():
    assert runner._SECONDS_TO_FIND + sum(stage.seconds for stage in STAGES) < 600


def posing_library(free_bytes):
    return libraries.Library(
        "torch", "a card", free_bytes, torch.tensor, torch.clone, lambda result: None
    )


def test_the_arrays_are_sized_to_the_card():
    sweep = 4 * 32 + 4
    assert posing_library(78 * 2**30).spectra_that_fit(sweep) == libraries._MOST_SPECTRA
    assert posing_library(7 * 2**30).spectra_that_fit(sweep) <= 8192


def test_the_kernels_are_timed_and_a_fallback_is_not(monkeypatch, capsys):
    host_gpu.install(monkeypatch)
    monkeypatch.setattr(libraries, "_MOST_SPECTRA", 4)
    monkeypatch.setattr(measures, "_seconds", lambda library, job: 1.0)
    measures.kernels(posing_library(2**30))
    assert len(capsys.readouterr().out.splitlines()) == 2 + len(measures.METHODS)
    monkeypatch.setattr(drivers, "reach", lambda ordinal, for_cupy: "there is no compiler")
    with pytest.warns(match="no compiler"), pytest.raises(AssertionError, match="portable path"):
        measures.kernels(posing_library(2**30))
