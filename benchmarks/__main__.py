"""Print every ratio, with the peers' versions, the thread counts and the hardware."""

from __future__ import annotations

import argparse
import importlib
import os
import platform
import subprocess
import sys
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

SECTIONS = [
    "solves",
    "reweighting",
    "common_methods",
    "automatic",
    "spikes",
    "selection",
    "layers",
    "networks",
    "jit",
    "study",
    "calibration",
    "calibration_care",
    "classes",
    "files",
    "tables",
    "scale",
    "limits",
    "gpu",
]
PACKAGES = (
    "spbc_xp numpy scipy numba torch jax pandas dask zarr scikit-learn pybaselines pentapy "
    "chemotools whittaker-eilers ikpls nirs4all-methods nirs4all-aom ramanspy onnxruntime"
)


def describe_machine() -> None:
    cpu, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists():
        fields = dict(line.partition("\t: ")[::2] for line in info.read_text().splitlines())
        wide = ", AVX-512" if "avx512f" in fields.get("flags\t", "") else ""
        cpu = f"{fields.get('model name', cpu)} (family {fields.get('cpu family')}{wide})"
    print(f"{cpu}, {os.cpu_count()} cores, {platform.system()}, Python {platform.python_version()}")
    found = []
    for name in PACKAGES.split():
        try:
            found.append(f"{name} {version(name)}")
        except PackageNotFoundError:
            found.append(f"{name} absent")
    print(", ".join(found), flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if not set(args.sections) <= set(SECTIONS):
        parser.error(f"choose sections from {', '.join(SECTIONS)}")
    if args.child:
        importlib.import_module(f"benchmarks.{args.sections[0]}").run()
        return 0
    describe_machine()
    # A process for each section keeps thread pools and allocators from affecting one another.
    command = [sys.executable, "-W", "ignore", "-m", "benchmarks", "--child"]
    return max(abs(subprocess.call([*command, name])) for name in args.sections or SECTIONS)


if __name__ == "__main__":
    sys.exit(main())
