"""AsLS, airPLS and arPLS."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pybaselines
from chemotools import baseline as chemotools
from pybaselines._compat import _HAS_NUMBA, _HAS_PENTAPY
from threadpoolctl import threadpool_limits

import spbc_xp as sx

from .harness import DATA, agree, heading, peak_bytes, ratio, report, standard_batch, timed

TARGETS = {"asls": 20, "airpls": 12, "arpls": 15}


def looped(name: str, X: Any, /, **options: Any) -> Any:
    assert _HAS_NUMBA, "pybaselines must have Numba"
    assert _HAS_PENTAPY, "pybaselines must have pentapy"
    method = getattr(pybaselines.Baseline(check_finite=False), name)
    return np.array([method(x, **options)[0] for x in X])


def compare(label: str, name: str, X: Any, target: float | None) -> tuple[float, Any]:
    ours, fit = timed(partial(getattr(sx, name), X, lam=1e6, workers=1))
    theirs, expected = timed(partial(looped, name, X, lam=1e6))
    # A residual within the peer's rounding of 0 can send one spectrum down another path.
    agree(np.quantile(np.abs(fit.baseline - expected).max(axis=1), 0.99), 0, 1e-6, X)
    ratio(f"pybaselines / `{name}`{label}", theirs, ours, least=target)
    return ours, fit


def run() -> None:
    threadpool_limits(1)
    X = standard_batch()[0]
    heading("Reweighted methods: 4096 x 700 float64, lam 1e6, one thread")
    for name, target in TARGETS.items():
        method = partial(getattr(sx, name), lam=1e6)
        ours, fit = compare("", name, X, target)
        ratio(
            f"`{name}`, one thread / two", ours, timed(partial(method, X, workers=2))[0], least=1.7
        )
        single, narrow = timed(partial(method, X.astype("f4"), workers=1))
        agree(np.median(np.abs(narrow.baseline - fit.baseline).max(axis=1)), 0, 1e-4, X)
        ratio(f"`{name}`, float64 / float32", ours, single, least=1.5)
        peer = {"asls": "AsLs", "airpls": "AirPls", "arpls": "ArPls"}[name]
        theirs, corrected = timed(partial(getattr(chemotools, peer)(lam=1e6).fit(X).transform, X))
        gap = np.median(np.abs(corrected - fit.corrected).max(axis=1)) / X.max()
        ratio(f"chemotools / `{name}` (its own variant, {gap:.0e} of max away)", theirs, ours)
        compare(", one spectrum", name, X[:1], 1)
    few = X[:256]
    paths = (
        timed(partial(sx.asls, few, engine="portable"))[0],
        timed(partial(looped, "asls", few))[0],
    )
    ratio('pybaselines / `asls` with `engine="portable"`, 256 spectra', *paths[::-1])
    for rows in (X[:512], X):
        scratch = peak_bytes(partial(sx.asls, rows, workers=1)) - rows.nbytes
        report(f"`asls`, memory beyond the output, {len(rows)} spectra", scratch / 1e6, " MB")
    for label, file in (
        ("fish oil", "raman_fishoil.csv.gz"),
        ("cartilage map", "raman_map_chondro.csv.gz"),
    ):
        if not (DATA / file).exists():
            print(f"| Raman {label}: {file} is not in $SPBC_XP_DATA | | | |")
            continue
        spectra = sx.io.read(DATA / file).values
        spectra = spectra[np.isfinite(spectra).all(axis=1)]
        for name in TARGETS:
            compare(", Raman {}, {} x {}".format(label, *spectra.shape), name, spectra, None)
