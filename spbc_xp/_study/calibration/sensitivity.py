"""How a prediction changes with each channel, at the calibration's mean spectrum."""

from __future__ import annotations

import numpy as np

from ..._base.arrays import to_numpy
from ..._inputs.analytes import width
from ..._methods.stage import Stage
from .classifier import log_odds
from .predicting import predictions
from .state import CalibrationState

#: Of the spectra's size. So small a step hardly ever changes the passes that a baseline takes.
_STEP = 1e-7
#: Time grows with channels × steps. Beyond this, neighbours take one step and share its effect.
_MOST_STEPS = 4096
_VALUES_AT_ONCE = 2**20


def sensitivities(state: CalibrationState) -> np.ndarray:
    """(channels, targets) slopes, through all treatments. Those of classes are of the log odds."""
    mean, used = state.mean_spectrum(0.0), np.flatnonzero(~state.ignored(None))
    bins = np.arange(used.size) * min(_MOST_STEPS, used.size) // used.size
    step, usual = _STEP * float(state.novelty.unit), state.usual_analytes
    usual = np.zeros(width(state.encoding)) if usual is None else usual
    at_once, changes = max(1, _VALUES_AT_ONCE // mean.size), []
    for first in range(0, bins[-1] + 1, at_once):
        own = np.arange(first, min(first + at_once, bins[-1] + 1))
        x = np.tile(mean, (1 + own.size, 1))
        x[1:, used] += step * (bins == own[:, None])
        analytes = np.tile(usual, (len(x), 1)) if state.encoding else None
        stage = Stage(x, state.channels, analytes, state.encoding, is_for_regression=True)
        values = predictions(state, stage)
        if state.classifier is not None:
            values = log_odds(values, state.classifier.weights)
            values = values - np.mean(to_numpy(values), axis=1, keepdims=True)
        changes.append(to_numpy(values[1:] - values[0]))
    found = np.full((mean.size, len(state.targets)), np.nan)
    found[used] = (np.concatenate(changes) / (step * np.bincount(bins)[:, None]))[bins]
    return found
