"""A spread of calls whose results at the release, commit 4213513, are in tests/stored.

`python -m tests.released_calls FOLDER` recorded them, with that commit on the path. They stand for
what users have: never record them again.
"""

import contextlib
import functools
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import spbc_xp as sx
from spbc_xp._cli.main import main
from tests.optional import jax, torch
from tests.references import peaks

X, A = peaks(8, 48)
A3 = np.c_[A, A**2, np.sin(5 * A)]
H = np.random.default_rng(1).uniform(0.2, 2, X.shape)
EXCLUDE = (np.arange(48) < 2) | (np.abs(np.arange(48) - 20) < 3)
HOLED = np.where(np.random.default_rng(2).random(X.shape) < 0.05, np.nan, X)
RULES = ["asls", "airpls", "arpls", "iarpls", "lsrpls", "psalsa"]
LAYERS = {
    "asls": lambda: sx.nn.BaselineCorrection(lam=[1e2, 1e3], learn_lam=True, exclude=EXCLUDE),
    "eilers": lambda: sx.nn.BaselineCorrection("eilers", weights=H[0]),
    "spbcn": lambda: sx.nn.SupervisedCorrection(learn_lam=True, exclude=EXCLUDE),
    "spbci": lambda: sx.nn.SupervisedCorrection("spbci", diff_order=2),
}
CALLS = {}


def fitted(method, *args, **options):
    fit = getattr(sx, method)(*args, **options)
    return fit.baseline, fit.n_iter, fit.converged


def add_fit(label, method, *args, **options):
    for engine in ("auto", "portable"):
        call = functools.partial(fitted, method, *args, engine=engine, **options)
        CALLS[f"{method} {label} {engine}"] = call


for name in ("eilers", *RULES):
    add_fit("default", name, X[:3])
    add_fit("sweep", name, X[:2], lam=[10, 1e3], diff_order=1, exclude=EXCLUDE)
    add_fit("weights", name, 50 * X[:2], lam=1e2, weights=H[:2])
    add_fit("missing", name, HOLED[:4].T, lam=1e2, axis=0, nan_policy="omit")
add_fit("extremes", "eilers", X[:2], lam=[[0, 1e-8], [1e14, 1e300]])
add_fit("float32", "eilers", X[:2].astype("f4"), lam=[1e-8, 1e8])
add_fit("float32", "asls", X[:2].astype("f4"), lam=1e3)
add_fit("settings", "psalsa", X[0], lam=1e2, k=0.3, p=0.2, max_iter=3, tol=1e-9)
add_fit("constant", "arpls", np.full((2, 9), 7.3))
add_fit("default", "spbcn", X, A)
add_fit("loop", "spbcn", X, A3, solver="als", diff_order=2, exclude=EXCLUDE)
add_fit("categories", "spbcn", X, list("abababab"), lam=[1, 1e4])
add_fit("default", "spbci", X, A, diff_order=2, exclude=EXCLUDE)
add_fit("iterates", "spbci", X, A3, lam=[1, 1e4], ridge=0.05, max_iter=3)
add_fit("shrunk", "spbci", X, A, lam=1e2, ridge=0.05, shrink=1.0, tol=1e-4)


def gradients(method, library):
    def loss(x, lam):
        analytes = [A] if method.startswith("spbc") else []
        # The release's default, which gave a wrong gradient by lam and has been corrected.
        options = {"gradient": "fixed"} if method == "arpls" else {}
        return (getattr(sx, method)(x, *analytes, lam=lam, **options).corrected ** 2).sum()

    if library == "jax":
        return jax.grad(loss, (0, 1))(X, 30.0)
    inputs = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (X, 30.0)]
    return torch.autograd.grad(loss(*inputs), inputs)


def selected(method, **options):
    choice = sx.select_lam(HOLED, method, lam=10.0 ** np.arange(5), nan_policy="omit", **options)
    return choice.lam, choice.scores


def study():
    data = sx.datasets.simulate(24, 40, peak_width=0.03)
    methods = ["none", "asls", "emsc", "savgol", "spbcn-full", "spbci-partial", "covariate"]
    settings = {"lam": [1e2], "n_splits": 2, "max_components": 3, "fractions": (0.5, 0.2, 0.3)}
    inputs = data.spectra, data.analytes["a"], data.analytes["b"]
    return (sx.evaluate(*inputs, methods=methods, **settings).scores.rmse.to_numpy(),)


def command(line):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        axis = (1000 + np.cumsum(np.linspace(2, 2.6, 48))).round(2)
        pd.DataFrame(X, columns=axis).assign(water=A).to_csv("in.csv", index=False)
        # The release's default, which took this uneven axis for an even one.
        line += " --spacing index"
        assert main(["correct", "in.csv", "-o", "out.csv", *line.split()]) == 0
        return (pd.read_csv("out.csv").to_numpy(float),)


for name in ("eilers", "asls", "arpls", "spbcn"):
    for library in ("torch", "jax"):
        CALLS[f"{name} gradient {library}"] = functools.partial(gradients, name, library)
CALLS |= {
    "select gcv": lambda: selected("eilers"),
    "select reml": lambda: selected("eilers", criterion="reml", diff_order=1),
    "select reml order 2": lambda: selected("eilers", criterion="reml", weights=H),
    "select baseline": lambda: selected("asls"),
    "evaluate": study,
    "dask": lambda: (sx.dask.spbcn(X, A, exclude=EXCLUDE).baseline.compute(),),
    "sklearn": lambda: (sx.sklearn.ArPLS(lam=1e2).fit_transform(X),),
    "command asls": lambda: command("--lam 1e3 --p 0.05 --exclude 1010:1020"),
    "command spbcn": lambda: command("--analyte water --lam 1,1e3 --diff-order 2"),
}


def layer_inputs(name):
    return [torch.tensor(v).float() for v in ((X, A) if name.startswith("spbc") else (X,))]


def record(folder):
    results = {
        f"{label}/{i}": np.asarray(value)
        for label, call in CALLS.items()
        for i, value in enumerate(call())
    }
    states = {}
    for name, build in LAYERS.items():
        layer, inputs = build(), layer_inputs(name)
        with torch.no_grad():
            layer.log_lam += 0.5
        if name == "spbci":
            layer.fit(*inputs)
        results[f"layer {name}"] = layer(*inputs).detach().numpy()
        states[name] = layer.state_dict()
    np.savez_compressed(folder / "results_4213513.npz", **results)
    torch.save(states, folder / "state_dicts_4213513.pt")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    record(Path(sys.argv[1]))
