import pytest

from tests.backends import GPUS, Backend
from tests.engines.cuda import host_gpu


@pytest.fixture(params=["on-host", *GPUS])
def gpu(request, monkeypatch):
    """A fallback to the portable path warns, which fails a test."""
    if request.param == "on-host":
        host_gpu.install(monkeypatch)
    return Backend("torch" if request.param == "on-host" else request.param)


def against_cpu(gpu, method, X, *args, dtype="float64", **options):
    """The Numba kernels in float64 go through each spectrum from end to end."""
    rounded = X.astype(dtype).astype(float)
    return gpu.run(method, X, *args, dtype=dtype, **options), method(rounded, *args, **options)
