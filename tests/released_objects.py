"""What users could store with 0.2.0, commit 6a31cd1, and how each thing is used again.

Running this module with a folder as its argument recorded tests/stored/6a31cd1, with that commit on
the path. Those files stand for what users have: never record them again.
"""

import contextlib
import functools
import pickle
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import spbc_xp as sx
from spbc_xp._cli.main import main
from tests.optional import torch
from tests.references import peaks

X, Y = peaks(20, 40)
A = Y + 0.3 * np.sin(np.arange(20))
AXIS = (1000 + np.cumsum(np.linspace(2, 3, 40))).round(2)
EXCLUDE = np.abs(np.arange(40) - 20) < 2
LOTS = pd.DataFrame({"water": A, "lot": list("ab") * 10})
PENALTY = {"positions": AXIS, "breaks": [25], "exclude": EXCLUDE, "stiffness": 1.0 + np.arange(40)}
UNSUPERVISED = "Eilers AsLS AirPLS ArPLS IarPLS LsrPLS Psalsa AsPLS Poly ModPoly IModPoly SNIP"
UNSUPERVISED += " RubberBand Mor SNV Normalize SavGol MSC EMSC"
FUNCTIONS = "eilers asls airpls arpls iarpls lsrpls psalsa aspls poly modpoly imodpoly snip"
FUNCTIONS += " rubberband mor spbcn spbci select_lam evaluate estimate_analytes calibrate"
FUNCTIONS += " load_model load_calibration which_engine BaselineWarning"
PREPROCESSING = "snv", "normalize", "savgol", "msc", "emsc"


def transformer(name, data=X, *arguments, **options):
    # After some ten passes, rounding steers asPLS.
    options |= {"max_iter": 3} if name == "AsPLS" else {}
    return (
        lambda: getattr(sx.sklearn, name)(*arguments, **options).fit(data),
        lambda fitted: fitted.transform(data),
    )


def model(method, **options):
    return (
        lambda: getattr(sx, method)(X, LOTS, lam=[10, 1e3], **options).model,
        lambda fitted: fitted.apply(X[:3], LOTS[:3]).baseline,
    )


def calibration(analytes=None, treatment=lambda: None, **options):
    def use(fitted):
        found = fitted.predict(X[:4], None if analytes is None else analytes[:4], interval=0.9)
        return np.r_[found.value, found.upper, found.distance, fitted.rmse, fitted.weights.weight]

    return lambda: sx.calibrate(X, Y, analytes, treatment=treatment(), **options), use


def in_a_folder(use):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        stage = {"x": np.tile(np.arange(5.0), 4), "y": np.repeat(np.arange(4.0), 5)}
        pd.DataFrame(X, columns=AXIS).assign(**stage, **LOTS).to_csv("map.csv", index=False)
        return use()


def numbers_of(spectra):
    return np.r_[spectra.to_xarray().values.ravel(), spectra.axis, spectra.metadata["water"]]


#: For each, what builds it, and what gets numbers out of it.
PICKLED = {name: transformer(name) for name in UNSUPERVISED.split()} | {
    "ArPLS auto": transformer("ArPLS", lam="auto", return_weights=True, **PENALTY),
    "EMSC of a table": transformer("EMSC", pd.DataFrame(X, columns=np.arange(40) * 2.0)),
    "SPBCN": transformer("SPBCN", np.c_[A, X], 0, **PENALTY),
    "SPBCI": transformer("SPBCI", pd.DataFrame(X).add_prefix("c").join(LOTS), ["water", "lot"]),
    "regressor": (
        lambda: sx.sklearn.CalibrationRegressor(treatment="msc + asls(lam=1e3)").fit(X, Y),
        lambda fitted: fitted.predict(X),
    ),
    "model spbcn": model("spbcn", **PENALTY),
    "model spbci": model("spbci", diff_order=2, ridge=0.05),
    "calibration bank": calibration(A**2),
    "calibration chain": calibration(
        None, lambda: "arpls(lam='auto') + savgol(window_length=7) + emsc + normalize", **PENALTY
    ),
    "calibration partial": calibration(A**2, lambda: "snv + spbcn-partial + covariate"),
    "calibration own": calibration(
        None,
        lambda: (sx.sklearn.ArPLS(lam=1e3), functools.partial(sx.preprocess.savgol, deriv=1)),
    ),
    "fit": (lambda: sx.spbcn(X, A), lambda fit: np.r_[fit.corrected, fit.model.coefficients.T]),
    "selection": (lambda: sx.select_lam(X), lambda found: np.r_[found.lam, found.scores]),
    "study": (
        lambda: sx.evaluate(X, Y, methods=["none", "snv"], n_splits=2, fractions=(0.5, 0.2, 0.3)),
        lambda study: np.r_[study.scores.rmse, len(str(study))],
    ),
    "prediction": (
        lambda: sx.calibrate(X, Y, treatment="snv").predict(X, interval=True),
        lambda found: found.upper,
    ),
    "spectra": (lambda: in_a_folder(lambda: sx.io.read("map.csv")), numbers_of),
    "dataset": (lambda: sx.datasets.simulate(3, 20), lambda data: data.spectra),
    "functions": (
        lambda: (
            [getattr(sx, name) for name in FUNCTIONS.split()]
            + [
                getattr(sx.preprocess, name)
                for name in ["snv", "normalize", "savgol", "msc", "emsc"]
            ]
            + [sx.io.read, sx.io.write]
        ),
        lambda found: [f in (*vars(sx).values(), *vars(sx.preprocess).values()) for f in found],
    ),
}
SAVED = ["model spbcn", "model spbci", *(f"calibration {n}" for n in ("bank", "chain", "partial"))]
LAYERS = {
    "asls": lambda: sx.nn.BaselineCorrection(
        lam=[1e2, 1e3], learn_lam=True, learn_p=True, learn_stiffness=3, fold=True, **PENALTY
    ),
    "snip": lambda: sx.nn.BaselineCorrection("snip", max_half_window=[3, 5], peaks="down"),
    "spbcn": lambda: sx.nn.SupervisedCorrection(learn_lam=True, with_baseline=True, **PENALTY),
    "spbci": lambda: sx.nn.SupervisedCorrection("spbci", diff_order=2),
}
COMMAND = "correct map.csv --analyte water --range 1010:1090 --exclude 1040:1045 --spacing axis"


def layer_inputs(name):
    return [torch.tensor(v).float() for v in ((X, A) if name.startswith("spbc") else (X,))]


def record(folder):
    results, states, layers = {}, {}, {}
    for name, (build, use) in PICKLED.items():
        thing, stem = build(), folder / name.replace(" ", "_")
        results[name] = np.asarray(use(thing))
        stem.with_suffix(".pkl").write_bytes(pickle.dumps(thing))
        if name in SAVED:
            thing.save(stem.with_suffix(".npz"))
    for name, build in LAYERS.items():
        layers[name] = layer = build()
        with torch.no_grad():
            for parameter in layer.parameters():
                parameter += torch.linspace(0.2, 0.5, parameter.numel()).reshape(parameter.shape)
        (layer.fit if name == "spbci" else layer)(*layer_inputs(name))
        results[f"layer {name}"] = layer.eval()(*layer_inputs(name)).detach().numpy()
        states[name] = layer.state_dict()
    torch.save(states, folder / "state_dicts.pt")
    torch.save(layers, folder / "layers.pt")

    def write():
        main([*COMMAND.split(), "-o", "out.zarr"])
        main([*COMMAND.split(), "-o", f"{folder}/written.npz", "--save-model", "model.npz"])
        shutil.copy("model.npz", folder / "model_command.npz")
        shutil.make_archive(folder / "written.zarr", "zip", "out.zarr")
        return numbers_of(sx.io.read("out.zarr"))

    results["written"] = in_a_folder(write)
    np.savez_compressed(folder / "results.npz", **results)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    record(Path(sys.argv[1]).resolve())
