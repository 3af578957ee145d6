"""spbc-xp check"""

import itertools
import socket
from types import SimpleNamespace

import numpy as np
import pytest

from spbc_xp._cli import check
from spbc_xp._cli.main import main
from tests.optional import FRAMEWORK, framework


@pytest.fixture(autouse=True)
def quick_and_offline(monkeypatch):
    monkeypatch.setattr(check, "_COPIES", dict.fromkeys(check._COPIES, 1))
    # By this clock everything takes one second, however busy the machine is.
    monkeypatch.setattr(check, "time", SimpleNamespace(perf_counter=itertools.count().__next__))
    monkeypatch.setattr(socket, "socket", None)


def rows(text):
    return [line.split() for line in text.splitlines() if line.endswith(("ok", "WRONG", "failed"))]


@pytest.mark.parametrize("libraries", [{"numpy"}, framework({"torch", "jax"})])
def test_it_tries_every_library(capsys, libraries):
    assert main(["check"]) == 0
    found = rows(capsys.readouterr().out)
    assert {row[0] for row in found} >= libraries
    for *_, engine, error, rate, eilers, spbcn, asls, result in found:
        assert (engine in ("numba", "cuda"), result) == (True, "ok")
        assert 0 < float(error) < 1e-4
        assert eilers == spbcn == asls == "1.0"
        assert rate == "32"
    for library in libraries:
        dtypes = [row[3] for row in found if row[0] == library and row[2] == "cpu"]
        assert dtypes == ["float32", "float64"]


def test_times_are_in_copies(monkeypatch, capsys):
    seconds = {check._copy: 2, **dict(zip(check._METHODS.values(), (3, 5, 40), strict=True))}
    monkeypatch.setattr(check, "_seconds", lambda backend, job, x, a: seconds[job])
    monkeypatch.setattr(check, "find", lambda: ([check.Backend("one", "cpu", False, np.copy)], []))
    assert main(["check"]) == 0
    assert rows(capsys.readouterr().out)[0][-4:] == ["1.5", "2.5", "20.0", "ok"]


@pytest.mark.parametrize("slowness", [2, 30])
def test_a_slow_float64_is_pointed_out(monkeypatch, capsys, slowness):
    monkeypatch.setattr(check, "_seconds", lambda _, job, x, a: slowness ** (x.itemsize == 8) / 100)
    monkeypatch.setattr(check, "find", lambda: ([check.Backend("one", "card", True, np.copy)], []))
    assert main(["check"]) == 0
    out = capsys.readouterr().out
    assert [row[-5] for row in rows(out)] == ["3200", f"{3200 / slowness:.0f}"]
    assert ("one on card is 30 times as fast in float32" in out) == (slowness == 30)


def refuse(x):
    raise RuntimeError("the device is lost")


@pytest.mark.parametrize(
    ("put", "result"),
    [(lambda x: x * 1.001, "WRONG"), (lambda x: np.roll(x, 1, -1), "WRONG"), (refuse, "failed")],
)
def test_a_wrong_result_or_none_exits_with_1(monkeypatch, capsys, put, result):
    pair = [check.Backend(name, "cpu", False, f) for name, f in [("bad", put), ("good", np.copy)]]
    monkeypatch.setattr(check, "find", lambda: (pair, []))
    assert main(["check"]) == 1
    out, err = capsys.readouterr()
    assert [row[-1] for row in rows(out)] == [result, "ok"]
    assert ("the device is lost" in out) == (result == "failed")
    assert err.startswith("spbc-xp: error: 1 of these gave a wrong result")


@FRAMEWORK
def test_a_library_that_cannot_start_is_only_a_remark(monkeypatch):
    monkeypatch.setattr(check, "_torch", lambda: map(refuse, [0]))
    found, remarks = check.find()
    assert "torch cannot start: the device is lost" in remarks
    assert {backend.library.split()[0] for backend in found} >= {"numpy", "jax"}
