"""Whether a correction, fixed or learned, helps a small CNN on real Raman spectra.

It predicts the iodine value of fish oil. Each seed draws a split into 28 and 14 oils, whose
replicates stay together, and the network's first weights. All three networks share both.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import nn

import spbc_xp as sx

from .harness import DATA, heading, report

SEEDS, STEPS, REPLICATES, HELD_OUT = 10, 300, 3, 14
CORRECTIONS: dict[str, Callable[[], nn.Module]] = {
    "No correction": nn.Identity,
    "`arpls` at its default lam": lambda: sx.nn.BaselineCorrection("arpls"),
    "`arpls`, with lam and a profile learned": lambda: sx.nn.BaselineCorrection(
        "arpls", learn_lam=True, learn_stiffness=True
    ),
}


def by_network(correction: nn.Module, X: Any, y: Any, is_held_out: Any, seed: int) -> Any:
    torch.manual_seed(seed)
    cnn = nn.Sequential(
        *(nn.Conv1d(1, 8, 15, stride=4), nn.ReLU(), nn.Conv1d(8, 8, 9, stride=4), nn.ReLU()),
        *(nn.AdaptiveAvgPool1d(54), nn.Flatten(), nn.Linear(8 * 54, 1), nn.Flatten(0)),
    )
    x, known = torch.tensor(X).float()[:, None], y[~is_held_out]
    target = torch.tensor((known - known.mean()) / known.std()).float()

    def predicted(rows: Any) -> Any:
        return cnn(sx.preprocess.snv(correction(x[rows])))

    groups = [{"params": cnn.parameters()}, {"params": correction.parameters(), "lr": 0.05}]
    optimiser = torch.optim.Adam(groups, lr=3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
    for _ in range(STEPS):
        optimiser.zero_grad()
        (predicted(~is_held_out) - target).square().mean().backward()
        optimiser.step()
        schedule.step()
    with torch.no_grad():
        return predicted(is_held_out).numpy() * known.std() + known.mean()


def run() -> None:
    if not (file := DATA / "raman_fishoil.csv.gz").exists():
        print(f"\nThe networks need {file}")
        return
    torch.set_num_threads(1)
    table = pd.read_csv(file)
    X, y = table.drop(columns="iodine").to_numpy(), table.iodine.to_numpy()
    oils = np.arange(len(y)) // REPLICATES
    errors: dict[str, list[float]] = {}
    for seed in range(SEEDS):
        out = np.isin(oils, np.random.default_rng(seed).permutation(oils.max() + 1)[:HELD_OUT])
        found = {name: by_network(build(), X, y, out, seed) for name, build in CORRECTIONS.items()}
        calibration = sx.calibrate(X[~out], y[~out], groups=oils[~out])
        found["`calibrate`, without a network"] = calibration.predict(X[out])
        for name, prediction in found.items():
            errors.setdefault(name, []).append(np.sqrt(np.mean((prediction - y[out]) ** 2)))
    heading(f"A small CNN on the fish oil: RMSE of the iodine value, median of {SEEDS} seeds")
    before = None
    for name, values in errors.items():
        detail = f"{min(values):.2f} to {max(values):.2f}"
        if before is not None:
            detail += f"; beats the row above in {np.less(values, before).sum()}"
        report(name, np.median(values), "", detail)
        before = values
