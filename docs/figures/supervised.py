"""The gallery's supervised figures. These methods aim at predictions, so that is what is drawn."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from gallery import BAD, GOOD, Call
from matplotlib.axes import Axes

import spbc_xp as sx

_DATA = sx.datasets.simulate(160, 200, peak_width=0.02, noise=0.6, shape="polynomial")
_X, _Y = _DATA.spectra, _DATA.analytes["a"]
_RANDOM = np.random.default_rng(0).uniform(0.2, 1.5, _Y.size)
_RELATED = _Y + 0.15 * _RANDOM
_OLD, _NEW = slice(100), slice(100, None)


class Predictions(NamedTuple):
    """Of PLS on held-out samples, with the correction and without."""

    title: str
    method: str
    analyte: np.ndarray
    target: np.ndarray
    does_gain: bool
    colour: str

    def draw(self, ax: Axes) -> None:
        model = getattr(sx, self.method)(_X[_OLD], self.analyte[_OLD]).model
        corrected = model.apply(_X, self.analyte).corrected
        plain = self._scatter(ax, _X, "no correction", "0.65")
        error = self._scatter(ax, corrected, self.method, self.colour)
        ax.axline((1, 1), slope=1, color="k", linestyle="--", linewidth=0.7)
        ax.set(title=self.title, xlabel="measured", ylabel="predicted", ylim=(0, 2))
        ax.legend()
        if (error < 0.9 * plain) != self.does_gain:
            raise AssertionError(f"{self.title}: the error goes from {plain:.2g} to {error:.2g}")

    def _scatter(self, ax: Axes, spectra: np.ndarray, name: str, colour: str) -> float:
        calibration = sx.calibrate(spectra[_OLD], self.target[_OLD], treatment="none")
        predicted, measured = calibration.predict(spectra[_NEW], force=True), self.target[_NEW]
        error = float(np.sqrt(np.mean((predicted - measured) ** 2)))
        ax.scatter(measured, predicted, 8, colour, label=f"{name}: RMSE {error:.2f}")
        return error


class Dwarfing:
    def draw(self, ax: Axes) -> None:
        data = sx.datasets.simulate(80)
        X, a = data.spectra, data.analytes["a"]
        large, small = (sx.spbci(X, a, ridge=ridge).baseline for ridge in (1e-3, 1e-4))
        row = np.abs(large).max(axis=1).argmax()
        ax.plot(X[row], color="0.65", linewidth=0.7)
        ax.plot(large[row], color=BAD, label=str(Call("spbci", ridge=1e-3)))
        ax.plot(small[row], color=GOOD, label=str(Call("spbci", ridge=1e-4)))
        ax.set(
            title="Fails: the baseline dwarfs the spectrum",
            xlabel="channel",
            ylim=(None, 2 * X[row].max()),
        )
        ax.legend()
        if not np.abs(small).max() < X.max() < np.abs(large).max():
            raise AssertionError("the baselines of spbci do not dwarf these spectra")


FIGURES = {
    "spbcn": [
        Predictions("Suits: an analyte related to the target", "spbcn", _RELATED, _Y, True, GOOD),
        Predictions("Fails: an unrelated analyte", "spbcn", _RANDOM, _Y, False, BAD),
        Predictions("Fails: it “predicts” random numbers", "spbcn", _RANDOM, _RANDOM, True, BAD),
    ],
    "spbci": [
        Predictions("Suits: an analyte related to the target", "spbci", _RELATED, _Y, True, GOOD),
        Predictions("Fails: an unrelated analyte", "spbci", _RANDOM, _Y, False, BAD),
        Dwarfing(),
    ],
}
