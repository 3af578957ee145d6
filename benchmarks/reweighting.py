"""AsLS, airPLS and arPLS."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pybaselines
from chemotools import baseline as chemotools
from n4m.transform import baseline as nirs4all
from pybaselines._compat import _HAS_NUMBA, _HAS_PENTAPY
from threadpoolctl import threadpool_limits

import spbc_xp as sx

from .harness import (
    DATA,
    agree,
    heading,
    peak_bytes,
    raced,
    ratio,
    report,
    standard_batch,
    timed,
    uneven_axis,
)

#: Against nirs4all-methods, the fastest peer, and then against pybaselines on the standard batch.
TARGETS = {"asls": (18, 20), "airpls": (15, 12), "arpls": (15, 15)}
RAMAN = {"fish oil": "raman_fishoil.csv.gz", "cartilage map": "raman_map_chondro.csv.gz"}


def looped(name: str, X: Any, /, **options: Any) -> Any:
    assert _HAS_NUMBA, "pybaselines must have Numba"
    assert _HAS_PENTAPY, "pybaselines must have pentapy"
    method = getattr(pybaselines.Baseline(check_finite=False), name)
    return np.array([method(x, **options)[0] for x in X])


def compare(label: str, name: str, X: Any, targets: tuple[float | None, float | None]) -> None:
    """The peer returns corrected spectra. We return baselines, so that case is timed too."""
    peer = getattr(nirs4all, {"asls": "AsLS", "airpls": "AirPLS", "arpls": "ArPLS"}[name])
    method = partial(getattr(sx, name), X, lam=1e6, workers=1)
    (ours, fit), (subtracted, _), (fastest, corrected), (usual, baselines) = raced(
        method,
        lambda: method().corrected,
        partial(peer(lam=1e6).fit(X).transform, X),
        partial(looped, name, X, lam=1e6),
    )
    for expected in (X - corrected, baselines):
        # A residual within the peer's rounding of 0 can send one spectrum down another path.
        agree(np.quantile(np.abs(fit.baseline - expected).max(axis=1), 0.99), 0, 1e-6, X)
    ratio(f"nirs4all-methods / `{name}`, {label}", fastest, ours, least=targets[0])
    ratio("The same, for pybaselines", usual, ours, least=targets[1])
    ratio("nirs4all-methods again, with our `.corrected` taken", fastest, subtracted)


def run() -> None:
    threadpool_limits(1)
    X = standard_batch()[0]
    heading("Reweighted methods against their peers: float64, lam 1e6, one thread")
    for name, targets in TARGETS.items():
        compare("standard batch", name, X, targets)
    for label, file in RAMAN.items():
        if not (DATA / file).exists():
            print(f"| Raman {label}: {file} is not in $SPBC_XP_DATA | | | |")
            continue
        spectra = sx.io.read(DATA / file).values
        spectra = spectra[np.isfinite(spectra).all(axis=1)]
        for name, (target, _) in TARGETS.items():
            compare(
                "Raman {}, {} x {}".format(label, *spectra.shape), name, spectra, (target, None)
            )
    for name in TARGETS:
        compare("one spectrum of 700 channels", name, X[:1], (1.5 if name == "asls" else None, 1))

    heading("Reweighted methods on the standard batch: lam 1e6, one thread")
    for name in TARGETS:
        variants(name, X)
    for few in (X[:16], X[:256]):
        portable = partial(sx.asls, few, engine="portable")
        (ours, fit), (theirs, expected) = raced(portable, partial(looped, "asls", few))
        agree(fit.baseline, expected, 1e-6, X)
        ratio(f'pybaselines / `asls` with `engine="portable"`, {len(few)} spectra', theirs, ours)
    for rows in (X[:512], X):
        scratch = peak_bytes(partial(sx.asls, rows, workers=1)) - rows.nbytes
        report(f"`asls`, memory beyond the output, {len(rows)} spectra", scratch / 1e6, " MB")


def variants(name: str, X: Any) -> None:
    method, narrow = partial(getattr(sx, name), lam=1e6, workers=1), X.astype("f4")
    peer = getattr(chemotools, {"asls": "AsLs", "airpls": "AirPls", "arpls": "ArPls"}[name])
    (ours, fit), (uneven, _), (threads, _), (single, in_float32) = raced(
        partial(method, X),
        partial(method, X, positions=uneven_axis(X.shape[1])),
        partial(method, X, workers=2),
        partial(method, narrow),
    )
    agree(np.median(np.abs(in_float32.baseline - fit.baseline).max(axis=1)), 0, 1e-4, X)
    ratio(f"`{name}`, with `positions` / without", uneven, ours, most=1.3)
    ratio(f"`{name}`, one thread / two", ours, threads, least=1.7)
    ratio(f"`{name}`, float64 / float32", ours, single, least=1.5)
    theirs, corrected = timed(partial(peer(lam=1e6).fit(X).transform, X))
    gap = np.median(np.abs(corrected - fit.corrected).max(axis=1)) / X.max()
    ratio(f"chemotools / `{name}` (its own variant, {gap:.0e} of max away)", theirs, ours)
