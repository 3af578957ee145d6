"""Settling which way the peaks point, and saying so."""

from __future__ import annotations

from argparse import Namespace
from typing import Literal

import numpy as np

from .._methods.direction import direction_by_shape
from .._methods.signal_units import direction_of
from ..io import Spectra


def peaks(args: Namespace, spectra: Spectra) -> Literal["up", "down"]:
    """`spectra` are not cropped, since a short stretch of an absorbance can look like a dip."""
    if args.peaks:
        return "down" if args.peaks == "down" else "up"
    found, reason = direction_of(spectra._unit), f"the file says {spectra._unit}"
    if found is None:
        hidden = np.zeros(spectra.axis.size, bool)
        for low, high in vars(args).get("exclude", ()):
            hidden |= (spectra.axis >= low) & (spectra.axis <= high)
        found = direction_by_shape(spectra.values, spectra.axis, hidden)
        reason = "their shape shows" if found else "is usual: neither words nor shape show it"
    print(f"Took the peaks as pointing {found or 'up'}, as {reason}", flush=True)
    return "down" if found == "down" else "up"
