"""`auto`: its error on real bands and on simulations, its cost and its memory."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import spbc_xp as sx
from tests import crowded, mixtures
from tests.mixtures import geometric_mean, least_error_of_arpls, rms

from .harness import DATA, heading, peak_bytes, raced, ratio, report
from .reweighting import RAMAN, looped

REAL_BANDS = DATA / "bands_and_backgrounds.npz"
PEERS = {
    **{name: partial(looped, name) for name in ("asls", "airpls", "arpls", "aspls", "snip")},
    "optimize_extended_range": partial(looped, "optimize_extended_range"),
    "optimize_extended_range, arpls": partial(looped, "optimize_extended_range", method="arpls"),
}


def simulations() -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """None of them comes from the simulation that `auto` was trained on."""
    for label, noises in (("", (0.005, 0.04)), (", no noise", (0, 0))):
        for kind in crowded.KINDS:
            cases = enumerate(itertools.product(crowded.SHAPES, noises, range(6)), 3000)
            sets = [
                crowded.simulate(kind, 2, 1000, shape=shape, noise=noise, seed=seed)
                for seed, (shape, noise, _) in cases
            ]
            yield f"{kind}{label}", *map(np.concatenate, zip(*sets, strict=True))


def errors(label: str, X: np.ndarray, truth: np.ndarray, most: float | None) -> float:
    least = least_error_of_arpls(X, truth)
    ours = geometric_mean(rms(sx.auto(X).baseline, truth) / least)
    report(f"{label}: `auto`", ours, most=most)
    chosen = np.array([sx.arpls(x, lam="auto").baseline for x in X])
    report('`arpls(lam="auto")`, for each spectrum', geometric_mean(rms(chosen, truth) / least))
    for name, peer in PEERS.items():
        report(f"pybaselines' {name}", geometric_mean(rms(peer(X), truth) / least))
    return ours


def run() -> None:
    heading("RMS error / that of arPLS at each spectrum's best lam, as a geometric mean")
    if REAL_BANDS.exists():
        found = [
            errors(f"Real bands, {kind}", *mixtures.mixed(REAL_BANDS, kind, 400, seed=1), most=1.1)
            for kind in mixtures.KINDS
        ]
        report("Real bands, both kinds: `auto`", geometric_mean(found), most=0.8)
    for label, X, truth in simulations():
        errors(f"Simulated bands, {label}", X, truth, most=None)

    heading("The cost of `auto`")
    X = sx.datasets.simulate(861, 1272).spectra
    if (DATA / RAMAN["cartilage map"]).exists():
        X = sx.io.read(DATA / RAMAN["cartilage map"]).values
        X = X[np.isfinite(X).all(axis=1)]
    for workers in (1, 2):
        with threadpool_limits(workers):
            jobs = (partial(method, X, workers=workers) for method in (sx.auto, sx.arpls))
            (ours, _), (fit, _) = raced(*jobs)
        ratio(f"`auto` / `arpls`, {workers} thread(s)", ours, fit, most=20)
    for count in (1, 8):
        many = np.tile(X, (count, 1))
        extra = peak_bytes(partial(sx.auto, many, workers=1)) - many.nbytes
        report(f"Memory beyond the output, {len(many)} spectra", extra / 1e6, " MB")
