"""A GPU made of cuda_on_host.h, on which the real launcher runs the real source."""

import contextlib
import ctypes
import functools
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import spbc_xp.nn  # noqa: F401 (loaded now, so that it never binds a replaced function for good)
from spbc_xp._base import arrays, messages
from spbc_xp._base.arrays import devices, is_numpy, is_torch
from spbc_xp._engines.cpu import engine as cpu
from spbc_xp._engines.cuda import drivers, self_check
from spbc_xp._engines.cuda.source import source

SHARED_LIMITS = {75: 64 * 1024, 80: 163 * 1024, 86: 99 * 1024, 90: 227 * 1024, 120: 99 * 1024}
# Unless they are hidden, the static variables of templates are shared by all loaded libraries.
COMPILER = ["g++", "-std=c++17", "-shared", "-fPIC", "-pipe", "-fvisibility=hidden"]


@functools.cache
def _compiled(code, kernel):
    code = code.replace(
        "extern __shared__ Real shared_values[];",
        "static Real* const shared_values = reinterpret_cast<Real*>(host::shared);",
    )
    text = "\n".join([Path(__file__).with_name("cuda_on_host.h").read_text(), code])
    with tempfile.TemporaryDirectory() as folder:
        command = [*COMPILER, "-xc++", "-", "-o", f"{folder}/kernel.so"]
        subprocess.run(command, input=f"{text}\nEXPORT({kernel})".encode(), check=True)
        run = ctypes.CDLL(f"{folder}/kernel.so").run
    run.restype = ctypes.c_char_p
    return run


class HostGpu:
    multiprocessors = 1

    def __init__(self):
        self.shared_limit, self.started = SHARED_LIMITS[80], []
        self.rewrite = lambda code: code

    def start(self, variant, blocks, shared, argument, stream):
        assert shared <= variant.shared_bytes
        self.started.append((variant.features.kernel, stream))
        run = _compiled(self.rewrite(source(variant)), variant.features.kernel)
        if fault := run(blocks, variant.threads, shared, argument):
            raise RuntimeError(fault.decode())

    @contextlib.contextmanager
    def mirrored(self, array):
        yield array.ctypes.data

    def kernels(self):
        """Those started on the caller's stream since the last look, other than by a check."""
        started, self.started = self.started, []
        return [kernel for kernel, stream in started if stream == STREAM]


STREAM, VERIFY = 7, self_check.verify


def install(monkeypatch):
    """From here on, tensors on the CPU take the CUDA path."""
    if not shutil.which("g++"):
        pytest.skip("needs g++")
    gpu = HostGpu()
    monkeypatch.setattr(drivers, "reach", lambda ordinal, for_cupy: gpu)
    monkeypatch.setattr(devices, "cuda_ordinal", lambda x: 0 if is_torch(x) else None)
    monkeypatch.setattr(devices, "current_stream", lambda x: STREAM)
    monkeypatch.setattr(cpu, "supports", lambda system, x, task: is_numpy(x))
    monkeypatch.setattr(cpu, "supports_unpenalised", is_numpy)

    def unrecorded_check(*arguments):
        before = list(gpu.started)
        try:
            return VERIFY(*arguments)
        finally:
            gpu.started = before

    monkeypatch.setattr(self_check, "verify", unrecorded_check)
    monkeypatch.setattr(messages, "_given", set())
    return gpu


def replace_everywhere(monkeypatch, name, replacement):
    """A function of _base/arrays.py, in each module that has imported it."""
    original = getattr(arrays, name)
    for module_name, module in list(sys.modules.items()):
        if module_name.startswith("spbc_xp.") and vars(module).get(name) is original:
            monkeypatch.setattr(module, name, replacement)


def hide_values(monkeypatch):
    """From here on, the package treats tensors on the CPU as if reading them would wait."""
    is_readable = arrays.is_readable
    replace_everywhere(monkeypatch, "is_readable", lambda x: not is_torch(x) and is_readable(x))
    monkeypatch.setattr(devices, "is_on_gpu", is_torch)
