"""The CUDA engine. It takes only the plain penalty, with one lam for all spectra."""

from __future__ import annotations

from ..._base.protocols import Array
from ..._mathematics.problem import Load, Reweighting, System
from . import driver, self_check
from .launch import reweight, solve

__all__ = ["name", "reweight", "solve", "supports"]


def name(x: Array) -> str:
    return "cuda"


def supports(system: System, x: Array, task: Load | Reweighting) -> bool:
    penalty = system.penalty
    if not driver.is_available(x) or not penalty.is_plain or penalty.lam.shape[1] > 1:
        return False
    if isinstance(task, Reweighting):
        return self_check.passes(x, penalty.order, task.rule)
    return task.kinks is None and self_check.passes(x, penalty.order, None)
