"""What a new user does first, with one extra installed. `nox -s fresh` runs it."""

import importlib.resources
import subprocess
import sys

import numpy as np

import spbc_xp as sx

extras = set(sys.argv[1:])
data = sx.datasets.simulate(40, 100, peak_width=0.02)
X, a = data.spectra, data.analytes["a"]
expected = sx.spbcn(X, a).corrected


def has(extra):
    return bool({extra, "all"} & extras)


def check(found, wanted=expected):
    np.testing.assert_allclose(np.asarray(found), wanted, atol=1e-3)


def command(line):
    subprocess.run(
        [sys.executable, "-m", "spbc_xp", *line.split()], check=True, stdout=subprocess.DEVNULL
    )


for shipped in ("py.typed", "_engines/cuda/kernels/job.cuh"):
    assert importlib.resources.files("spbc_xp").joinpath(shipped).is_file()
check(sx.arpls(X, lam=1e3, engine="portable").baseline, sx.arpls(X, lam=1e3).baseline)
axis = {"lam": 1e3, "positions": np.arange(100) ** 1.2, "stiffness": a[:, None] + 1, "breaks": [40]}
for method in (sx.eilers, sx.airpls):
    check(method(X, engine="portable", **axis).baseline, method(X, **axis).baseline)
header = ",".join(["a", "b", *map(str, range(400, 600, 2))])
np.savetxt("in.csv", np.c_[a, data.analytes["b"], X], delimiter=",", header=header, comments="")
command("correct in.csv --analyte a --save-model model.npz -o out.csv")
check(sx.io.read("out.csv").values)
check(sx.load_model("model.npz").apply(X, a).corrected)
command("check")
command("correct in.csv --lam auto -o out.csv")
command("correct in.csv -o out.csv")
check(sx.io.read("out.csv").values, sx.auto(X).corrected)
command("evaluate in.csv --target b --analyte a --splits 2 -o study")
command("calibrate in.csv --target b -o calibration.npz")
command("predict in.csv --model calibration.npz --interval -o predictions.csv")
predicted = np.loadtxt("predictions.csv", delimiter=",", skiprows=1, usecols=2)
check(predicted, sx.load_calibration("calibration.npz").predict(X))
if has("torch"):
    import torch

    check(sx.nn.SupervisedCorrection().fit(X, a)(torch.tensor(X), torch.tensor(a)))
if has("onnx"):
    import onnxruntime
    import torch

    layer = sx.nn.BaselineCorrection("arpls", lam=1e3).eval()
    torch.onnx.export(layer, (torch.tensor(X),), "layer.onnx", input_names=["x"], verbose=False)
    (found,) = onnxruntime.InferenceSession("layer.onnx").run(None, {"x": X})
    check(found, sx.arpls(X, lam=1e3).corrected)
if has("jax"):
    import jax

    check(jax.jit(sx.spbcn)(X, a).corrected)
if has("io"):
    for suffix in ("xlsx", "zarr"):
        command(f"correct in.csv --analyte a -o out.{suffix}")
        check(sx.io.read(f"out.{suffix}").to_xarray())
if has("vendor"):
    import h5py  # noqa: F401
    import openreadout  # noqa: F401
if has("dask"):
    import xarray

    array = xarray.DataArray(X, {"a": ("sample", a)}, ("sample", "nm"), "counts").chunk(7)
    check(sx.dask.spbcn(array, "a", dim="nm").corrected)
    array.to_zarr("cube.zarr", consolidated=False)
    command("correct cube.zarr --analyte a -o streamed.zarr")
    check(sx.io.read("streamed.zarr").values)
if has("sklearn"):
    check(sx.sklearn.SPBCN(0).fit_transform(np.c_[a, X]))
if has("plot"):
    command("correct in.csv --plot figure.png -o out.csv")
if has("datasets"):
    import pooch  # noqa: F401
    import rdata  # noqa: F401
