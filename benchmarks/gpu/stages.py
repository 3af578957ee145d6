"""What is run, in which order, and with what share of the time."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

#: For each library that has a GPU: its name and version, the card, and the free bytes.
Found: TypeAlias = Mapping[str, tuple[str, str, int]]

#: The warning of a fallback is an error, so that the portable path cannot pass for a kernel.
PYTHON = sys.executable, "-u", "-W", "error:spectra on a GPU take the slower"
_TEST_IDS = {"cupy": "cupy", "torch": "torch-cuda", "jax": "jax-cuda"}
#: A process of the tests holds a context, and a pool of memory for each library.
_BYTES_FOR_EACH_WORKER = 2 * 2**30


class Stage(NamedTuple):
    name: str
    seconds: int
    command: Callable[[Found], list[str]]
    needs: str | None = None  # a library, if not any will do
    settings: Mapping[str, str] = {}


def _measure(name: str, library: str | None = None) -> Callable[[Found], list[str]]:
    module = "benchmarks.gpu.measures"
    return lambda found: [*PYTHON, "-m", module, name, library or next(iter(found))]


def _under(*tool: str, measure: str) -> Callable[[Found], list[str]]:
    return lambda found: [*tool, *_measure(measure)(found)]


def _tests(name: str, seconds: int, *places: str) -> Stage:
    def command(found: Found) -> list[str]:
        room = min(free for *_, free in found.values()) // _BYTES_FOR_EACH_WORKER
        workers = max(min(room, os.cpu_count() or 1), 1)
        chosen = " or ".join(_TEST_IDS[library] for library in found)
        # With -v, a log that is cut short still says which tests failed.
        options = ["-v", "--tb=short", "-n", str(workers), "--dist=worksteal", "-k", chosen]
        return [sys.executable, "-m", "pytest", *options, *places]

    settings = {
        "SPBC_XP_REQUIRE_GPU": "1",
        # Without the flag by which the tests otherwise spare XLA's optimiser.
        "XLA_FLAGS": "--xla_force_host_platform_device_count=4",
        **dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
    }
    return Stage(name, seconds, command, settings=settings)


_SANITIZER = "compute-sanitizer", "--error-exitcode=1", "--tool"
_SECTIONS = "SpeedOfLight", "Occupancy", "LaunchStats", "WarpStateStats", "InstructionStats"
_NCU = "ncu", "--kernel-name=regex:reweight|solve_shared", *(f"--section={s}" for s in _SECTIONS)
_OF_THE_GPU = "tests/engines", "tests/base"

#: With the search for the GPU they add up to under ten minutes. Each gets what earlier ones left.
STAGES = [
    Stage("check", 65, lambda found: [*PYTHON, "-m", "spbc_xp", "check"]),
    Stage("cupy", 30, _measure("kernels", "cupy"), "cupy"),
    Stage("cusparse", 15, _measure("cusparse", "cupy"), "cupy"),
    Stage("torch", 30, _measure("kernels", "torch"), "torch"),
    Stage("graph", 15, _measure("graph", "torch"), "torch"),
    Stage("jax", 40, _measure("kernels", "jax"), "jax"),
    Stage("layer", 50, _measure("layer", "torch"), "torch"),
    Stage("cpu", 50, _measure("cpu")),
    _tests("gpu-tests", 115, *_OF_THE_GPU),
    Stage("memcheck", 25, _under(*_SANITIZER, "memcheck", measure="variants")),
    Stage("racecheck", 30, _under(*_SANITIZER, "racecheck", measure="variants")),
    Stage("ncu", 20, _under(*_NCU, measure="profiled")),
    _tests("other-tests", 75, *(f"--ignore={place}" for place in _OF_THE_GPU)),
]
