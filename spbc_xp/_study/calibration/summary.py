"""A calibration in a few plain lines."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence

import numpy as np

from ..._steps.step import text_of
from .blend import Target

_LEAST_SHOWN = 0.1


def summarise(targets: Sequence[Target], opening: str, notes: Sequence[str]) -> str:
    paragraphs = [opening, *(line for target in targets for line in _about(target)), *notes]
    return "\n".join(
        textwrap.fill(text, 96, subsequent_indent="  " * text.startswith(" "))
        for text in paragraphs
    )


def _about(target: Target) -> list[str]:
    plain, mean = map(target.rmse, target.by_rivals)
    if not beats_the_mean(target):
        return [
            f"{target.name}: the calibration is no better than the mean, so it will not predict. "
            f"Its error (RMSE) is {target.rmse():.3g}, that of plain PLS {plain:.3g}, and that "
            f"of always guessing the mean {mean:.3g}."
        ]
    errors = (
        f"{target.name}: expect an error (RMSE) of {target.rmse():.3g}. Plain PLS gives "
        f"{plain:.3g}, and always guessing the mean {mean:.3g}."
    )
    heaviest = target.members[0]
    if target.components:
        return [
            errors,
            f"  {text_of(heaviest.treatment)}; PLS with {target.components} components.",
        ]
    shown = [f"{kind} {share:.0%}" for kind, share in _by_kind(target) if share >= _LEAST_SHOWN]
    return [
        errors,
        f"  Weight of the treatments with: {', '.join(shown)}.",
        f"  Heaviest of {len(target.members)}: {text_of(heaviest.treatment)}, "
        f"{heaviest.weight:.0%}.",
    ]


def _by_kind(target: Target) -> list[tuple[str, float]]:
    """The weight of all treatments that have each step, heaviest first."""
    totals: dict[str, float] = {}
    for member in target.members:
        for kind in [step.method.title for step in member.treatment] or ["no correction"]:
            totals[kind] = totals.get(kind, 0.0) + member.weight
    return sorted(totals.items(), key=lambda item: -item[1])


def beats_the_mean(target: Target) -> bool:
    """A large gain counts by itself, and a small one if it is twice its standard error."""
    spread = target.rmse(target.by_rivals[1])
    ours, means = ((v - target.measured) / spread for v in (target.held_out, target.by_rivals[1]))
    gains = np.bincount(np.unique(target.groups, return_inverse=True)[1], means**2 - ours**2)
    is_steady = gains.mean() > 2 * gains.std(ddof=1) / np.sqrt(gains.size)
    return bool(target.rmse() < (0.97 if is_steady else 0.8) * spread)
