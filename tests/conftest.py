import gc
import importlib.util
import os
from pathlib import Path

# Most of the suite's time is XLA compiling. The level spares LLVM's work, and keeps XLA's fusions.
os.environ.setdefault(
    "XLA_FLAGS", "--xla_force_host_platform_device_count=4 --xla_backend_optimization_level=0"
)
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
os.environ.setdefault("SCIPY_ARRAY_API", "1")
os.environ.setdefault("MPLBACKEND", "agg")

import pytest
from backends import CASES, Backend
from data_sets import REAL
from optional import FRAMEWORK, SLOW, framework, is_missing, jax
from shared_data import load, path

from spbc_xp._methods.catalogue import METHODS

if importlib.util.find_spec("jax"):
    jax.config.update("jax_enable_x64", True)

# Compilers written in Python make millions of objects, which the collector would keep scanning.
gc.set_threshold(100_000)

_CORE_IN_FLOAT32 = {"eilers", "asls", "spbcn", "spbci"}
_NEEDS = {
    "frameworks": ["torch", "jax"],
    "test_cluster.py": ["dask", "distributed", "xarray", "zarr"],
    "test_command_line.py": ["openpyxl", "zarr"],
    "test_command_line_calibration.py": ["openpyxl", "matplotlib"],
    "test_command_line_methods.py": ["openpyxl", "zarr", "dask", "matplotlib"],
    "test_dask.py": ["dask", "distributed", "xarray", "zarr"],
    "test_direction.py": ["openpyxl", "xarray", "zarr", "dask"],
    "test_known_axis.py": ["openpyxl", "xarray", "zarr", "dask"],
    "test_maps.py": ["openpyxl", "xarray", "zarr", "dask", "matplotlib"],
    "test_outputs.py": ["openpyxl", "zarr", "dask"],
    "test_plot.py": ["matplotlib"],
    "test_read.py": ["openpyxl", "xarray", "zarr"],
    "test_read_faults.py": ["xarray", "zarr", "dask"],
}
collect_ignore = [file for file, names in _NEEDS.items() if any(map(is_missing, names))]


def pytest_report_header():
    return [f"left out: {file}, which needs {', '.join(_NEEDS[file])}" for file in collect_ignore]


def pytest_itemcollected(item):
    if item.path.parent == Path(__file__).parent / "frameworks":
        item.add_marker(FRAMEWORK)
    # The core keeps one of each kind: the simulated twin of a real set, and in float32, where each
    # method compiles its own kernels, the paper's methods and asls.
    is_other = any(name in item.name for name in METHODS.keys() - _CORE_IN_FLOAT32)
    if any(name in item.name for name in REAL) or (is_other and "float32" in item.name):
        item.add_marker(SLOW)


@pytest.fixture(params=CASES)
def backend(request):
    """Every library, device and engine. GPU cases skip where there is no GPU."""
    return Backend(request.param)


@pytest.fixture(params=["float64", "float32"])
def dtype(request):
    return request.param


@pytest.fixture(params=[framework("torch"), framework("jax")])
def library(request):
    return request.param


@pytest.fixture(params=["auto", "portable"])
def engine(request):
    return request.param


@pytest.fixture
def cookie():
    return load("cookie.csv")


@pytest.fixture
def cookie_file():
    return str(path("cookie.csv"))
