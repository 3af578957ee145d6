"""select_lam: against pybaselines' optimize_extended_range, on hard cases, and its cost."""

from __future__ import annotations

import itertools
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import spbc_xp as sx
from tests import crowded
from tests.noises import NOISES

from .harness import heading, raced, ratio, report, timed
from .reweighting import looped

GRID = 10.0 ** np.arange(2, 9)


def chosen_baselines(name: str, X: Any) -> Any:
    lam = sx.select_lam(X, name, lam=GRID, workers=1).lam
    return getattr(sx, name)(X, lam=lam, workers=1).baseline


def run() -> None:
    threadpool_limits(1)
    cases = itertools.product(crowded.SHAPES, (0.003, 0.012), (0.005, 0.04), (500, 2000))
    sets = [
        sx.datasets.simulate(64, n, shape=shape, peak_width=width, noise=noise, seed=1000 + i)
        for i, (shape, width, noise, n) in enumerate(cases)
    ]
    heading(f"Choosing among 7 values of lam: {len(sets)} simulated sets of 64 spectra, one thread")
    for name in ("asls", "airpls", "arpls"):
        times, choosing, excess = np.zeros(2), 0.0, []
        for data in sets:
            X = data.spectra
            peer = partial(looped, "optimize_extended_range", X, method=name)
            seconds, found = zip(
                timed(peer, 0), timed(partial(chosen_baselines, name, X), 0), strict=True
            )
            sweep = getattr(sx, name)(X, lam=GRID).baseline
            errors = np.sqrt(
                np.mean((np.array([*found, *sweep]) - data.baselines) ** 2, axis=(1, 2))
            )
            times += seconds
            choosing += timed(partial(sx.select_lam, X, name, lam=GRID, workers=1), 0)[0]
            excess.append(errors[:2] / errors[2:].min())
        theirs, ours = np.transpose(excess)
        ratio(f"`optimize_extended_range` / `select_lam`, `{name}`", times[0], choosing, least=20)
        ratio("The same, with the final fit added to ours", *times, least=20)
        label = f"`{name}`, mean error / that of the best lam"
        report(f"{label}: pybaselines (worst {theirs.max():.3g})", theirs.mean())
        label += (
            f": ours (worst {ours.max():.3g}; behind pybaselines in {(ours > theirs).sum()} sets)"
        )
        report(label, ours.mean(), most=round(theirs.mean(), 2))
    on_difficult_bands()
    on_large_batches()
    under_correlated_noise()


def on_difficult_bands() -> None:
    heading(
        "The error at the chosen lam / that at the best: the default grid, 32 sets of each kind"
    )
    for name in ("asls", "airpls", "arpls"):
        for kind in crowded.KINDS:
            cases = itertools.product(crowded.SHAPES, (0.005, 0.04), (500, 2000), range(2))
            excess = []
            for i, (shape, noise, n, _) in enumerate(cases):
                X, truth = crowded.simulate(kind, 16, n, shape=shape, noise=noise, seed=1000 + i)
                choice = sx.select_lam(X, name)
                sweep = getattr(sx, name)(X, lam=choice.grid).baseline
                errors = np.sqrt(np.mean((sweep - truth) ** 2, axis=(1, 2)))
                excess.append(errors[choice.grid == choice.lam][0] / errors.min())
            report(f"`{name}`, {kind} bands (worst {max(excess):.2g})", np.mean(excess))


def on_large_batches() -> None:
    heading("The time of `select_lam` / that of one fit at its lam, on 1,000 spectra")
    for n, name in itertools.product((700, 2000), ("asls", "airpls", "arpls")):
        X = sx.datasets.simulate(1000, n).spectra
        choose = partial(sx.select_lam, X, name, workers=1)
        fit = partial(getattr(sx, name), X, lam=choose().lam, workers=1)
        ratio(f"`{name}`, {n} channels", *(seconds for seconds, _ in raced(choose, fit)), most=5)


def under_correlated_noise() -> None:
    heading("`eilers`: the error at the chosen lam / that at the best, 24 sets of each kind")
    for (kind, shaped), criterion in itertools.product(NOISES.items(), (None, "gcv")):
        excess, cases = (
            [],
            itertools.product((1, 12), (700, 2000), (0.004, 0.008, 0.02), (0.01, 0.05)),
        )
        for seed, (m, n, width, size) in enumerate(cases, 3000):
            clean = sx.datasets.simulate(m, n, peak_width=width, noise=0, seed=seed).spectra
            noise = shaped(np.random.default_rng(seed).normal(size=clean.shape))
            X = clean + size * noise / noise.std()
            choice = sx.select_lam(X, "eilers", criterion=criterion)
            sweep = sx.eilers(X, lam=choice.grid).baseline
            errors = np.sqrt(np.mean((sweep - clean) ** 2, axis=(1, 2)))
            excess.append(errors[choice.grid == choice.lam][0] / errors.min())
        label = (
            f"{kind} noise, {criterion or 'the default'} (mean {np.mean(excess):.2f}), the worst"
        )
        report(label, max(excess), most=None if criterion else 1.5)
