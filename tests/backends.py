"""One way to call a method on any backend and get NumPy arrays back."""

import functools
import os
from types import SimpleNamespace

import numpy as np
import pytest

from spbc_xp._base.arrays import to_numpy
from tests.optional import framework, jax, strict, torch

CORE = ["numpy", "numpy-portable", "strict"]
FRAMEWORKS = ["torch", "torch-portable", "jax", "jax-jit", "jax-jit-portable"]
GPUS = ["cupy", "torch-cuda", "jax-cuda"]
CASES = [*CORE, *map(framework, FRAMEWORKS + GPUS)]


def _without_gpu(reason):
    if os.environ.get("SPBC_XP_REQUIRE_GPU"):
        pytest.fail(reason)
    pytest.skip(reason)


class Backend:
    def __init__(self, name):
        self.name = name
        self.engine = "portable" if name.endswith("portable") else "auto"
        self.eager_cpu = name in (
            "numpy",
            "numpy-portable",
            "torch",
            "torch-portable",
            "jax",
            "strict",
        )
        if name == "cupy":
            try:
                import cupy

                cupy.cuda.runtime.getDeviceCount()
            except Exception:
                if "STAND_IN_GPU" in os.environ:
                    raise
                _without_gpu("needs CuPy and a GPU")
            self.convert = cupy.asarray
        elif name.startswith("torch"):
            if name == "torch-cuda" and not torch.cuda.is_available():
                _without_gpu("needs torch with a GPU")
            self.convert = functools.partial(
                torch.tensor, device="cuda" if "cuda" in name else "cpu"
            )
        elif name.startswith("jax"):
            if name == "jax-cuda" and jax.default_backend() != "gpu":
                _without_gpu("needs JAX with a GPU")
            device = jax.devices("gpu" if "cuda" in name else "cpu")[0]
            self.convert = functools.partial(jax.device_put, device=device)
        else:
            self.convert = strict.asarray if name == "strict" else np.array

    def asarray(self, values, dtype="float64"):
        return self.convert(np.ascontiguousarray(values, dtype=dtype))

    def run(self, method, X, *args, dtype="float64", **options):
        """Also checks that the result keeps the library, device and dtype, and spares X."""
        x = self.asarray(X, dtype)

        def call(x):
            return method(x, *args, engine=self.engine, **options)

        fit = jax.jit(call)(x) if "jit" in self.name else call(x)
        for array in (fit.baseline, fit.corrected):
            assert (type(array), array.dtype, array.device) == (type(x), x.dtype, x.device)
        np.testing.assert_array_equal(to_numpy(x), np.asarray(X, dtype))
        fields = ("baseline", "corrected", "n_iter", "converged")
        fields += ("weights",) * (fit.weights is not None)
        return SimpleNamespace(model=fit.model, **{f: to_numpy(getattr(fit, f)) for f in fields})
