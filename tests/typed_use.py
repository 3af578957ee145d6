"""A user's program, for mypy to check. An ignore that is not needed is an error too."""

import numpy as np
import torch

import spbc_xp as sx

X = np.ones((4, 30))
fit = sx.arpls(X, lam=[1e2, 1e4], positions=np.arange(30), breaks=[9], return_weights=True)
mean = np.mean(fit.corrected[0]) + fit.baseline.mean() + len(fit.n_iter)
spread = (fit.corrected - X).std()
sx.asls([[1.0, 2.0, 4.0]], stiffness=2.0, nan_policy="omit")
sx.spbcn(torch.ones(4, 30), ["a", "b", "a", "b"]).corrected.sum().backward()
sx.select_lam(X, "eilers", criterion="reml", diff_order=1)
sx.evaluate(X, [1, 2, 3, 4], options={"spbci": {"shrink": 1.0}})
sx.dask.asls(X, lam=1e3, positions="shift").baseline.compute()
sx.plot.sweep(fit, [1e2, 1e4]).set_title(sx.io.read("spectra.csv").description)
sx.nn.BaselineCorrection("arpls", tol=0.1, learn_stiffness=4, fold=True, gradient="implicit")
sx.sklearn.AsLS(breaks=[9])
sx.evaluate(X, [1, 2, 3, 4], methods=["snv + asls", (np.log, sx.sklearn.MSC())])
calibration = sx.calibrate(sx.preprocess.savgol(X, 7, deriv=1), [1, 2, 3, 4])
width = calibration.predict(X, interval=0.9).upper - calibration.predict(X)
bias = calibration.adjusted(X, [1, 2, 3, 4]).validate(X, [1, 2, 3, 4]).bias + 1

sx.preprocess.normalize(X, "l3")  # type: ignore[arg-type]
sx.aslss(X)  # type: ignore[attr-defined]
sx.io.raed("spectra.csv")  # type: ignore[attr-defined]
sx.dask.aslss(X)  # type: ignore[attr-defined]
sx.asls(X, nan_policy="ommit")  # type: ignore[arg-type]
sx.airpls(X, engine="gpu")  # type: ignore[arg-type]
sx.airpls(X, p=0.1)  # type: ignore[call-arg]
sx.eilers(None)  # type: ignore[arg-type]
sx.select_lam(X, "spbcn")  # type: ignore[arg-type]
sx.dask.asls(X, lamda=1e3)  # type: ignore[call-arg]
sx.nn.BaselineCorrection("arpls", gradient="all")  # type: ignore[arg-type]
print(fit.baselines)  # type: ignore[attr-defined]
print(fit.weights.shape)  # type: ignore[union-attr]
