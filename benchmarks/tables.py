"""How often a table of an unknown layout is read rightly, refused, or misread.

Each seed gives one table: a kind of spectra, an axis, a layout, and the labels that people put
around them. A refusal counts as a misreading unless an option that it names gives the right one.
"""

from __future__ import annotations

import tempfile
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

import spbc_xp as sx

from .harness import heading, report

_T = TypeVar("_T")
KINDS = ("NIR", "Raman", "XRD", "rising", "library", "series", "replicates")


class Generated(NamedTuple):
    rows: list[list[object]]
    values: np.ndarray
    axis: np.ndarray | None
    remedies: dict[str, dict[str, object]]  # by the flag that a refusal may name
    recipe: str


def _pick(rng: np.random.Generator, choices: Sequence[_T]) -> _T:
    return choices[rng.integers(len(choices))]


def _spectra(rng: np.random.Generator, kind: str, m: int, n: int) -> np.ndarray:
    t = np.linspace(0, 1, n)

    def bands(count: int, width: float) -> np.ndarray:
        widths = np.maximum(width * rng.uniform(0.5, 1.5, (count, 1)), 1 / n)
        return np.exp(-0.5 * ((t - rng.uniform(0.05, 0.95, (count, 1))) / widths) ** 2)

    scatter, amounts = rng.uniform(0.7, 1.3, (m, 1)), rng.uniform(0.3, 1, (m, 6))
    if kind in ("NIR", "rising"):
        height, noise = (0.15, 1e-3) if kind == "NIR" else (0.015, 1e-5)
        x = scatter * (0.2 + 0.4 * t + height * amounts @ bands(6, 0.07))
        return (x + rng.normal(0, noise, x.shape)).round(6)
    if kind == "library":
        x = np.array(
            [rng.uniform(0, 0.5) + rng.uniform(0.1, 1, 6) @ bands(6, 0.03) for _ in scatter]
        )
        return (x + rng.normal(0, 3e-3, x.shape)).round(5)
    if kind == "series":
        done = 1 - np.exp(-np.linspace(0.1, 3, m))[:, None]
        amounts, scatter = done * rng.random(6) + (1 - done) * rng.random(6), 1.2 - 0.3 * done
    elif kind == "replicates":
        amounts, scatter = amounts[:1], np.ones((m, 1))
    ground = 100 + 60 * np.exp(-4 * t) if kind == "XRD" else 1500 + 900 * np.sin(3 * t + 0.5)
    x = scatter * ground + 2500 * amounts @ bands(6, 0.002 if kind == "XRD" else 0.01)
    return rng.poisson(x)


def _axis(rng: np.random.Generator, n: int) -> np.ndarray:
    i = np.arange(n)
    axes = (
        1100 + 2 * i,
        350 + i,
        (4000 - 1.9285 * i).round(3),
        (1e7 / 785 - 1e7 / (800 + 140 * i / n)).round(2),
        (1e7 / (10000 - 6000 * i / n)).round(2),
        (5 + 0.02 * i).round(2),
        400 + 4 * i + 600 * (i > n / 2),
    )
    return _pick(rng, axes)


def _ids(rng: np.random.Generator, form: str, m: int) -> list[object]:
    rising = np.cumsum(rng.integers(1, 4, m))
    forms = {
        "words": [f"{_pick(rng, ['oak', 'ash', 'elm'])}-{chr(97 + i % 26)}" for i in range(m)],
        "numbered": [f"S{i + 1}" for i in range(m)],
        "codes": [f"RUN{5000 + 100 * i}" for i in rising],
        "counted": list(range(first := rng.integers(2), m + first)),
        "rising": list(100 + rising),
        "random": list(rng.choice(9000, m, replace=False) + 1000),
        "times": list(7.5 * np.arange(m)),
        "none": [""] * m,
    }
    return list(forms[form])


def table(seed: int) -> Generated:
    rng = np.random.default_rng(seed)
    kind, layout = _pick(rng, KINDS), _pick(rng, ("rows", "rows", "columns", "columns", "long"))
    m, n = _pick(rng, (1, 2, 3, 5, 8, 20, 25, 60, 200)), _pick(rng, (15, 40, 100, 300, 1800))
    m = min(m, 45_000 // n)
    values, axis = _spectra(rng, kind, m, n), _axis(rng, n)
    forms = "words", "numbered", "codes", "counted", "rising", "random", "times", "none", "none"
    form, is_headed = _pick(rng, forms), rng.random() < 0.7
    ids, target = _ids(rng, form, m), _pick(rng, (1, 40)) * rng.random(m).round(3)
    corner = _pick(rng, ("", "", "time") if form == "times" else ("", "id", "Sample", "lot"))
    remedies: dict[str, dict[str, object]] = {"--layout": {"layout": layout}}
    if layout == "long":
        ids = _ids(rng, "numbered" if form in ("words", "none") else form, m)
        rows = [
            [key, *pair]
            for key, x in zip(ids, values, strict=True)
            for pair in zip(axis, x, strict=True)
        ]
        rows = [["sample", _pick(rng, ("wavelength", "x")), "y"]] * is_headed + rows
        return Generated(rows, values, axis, remedies, f"long {kind} {m}x{n} {form} {is_headed}")
    if layout == "columns":
        has_axis = rng.random() < 0.8
        corner = _pick(rng, ("", "Wavelength (nm)", "angle", "x", "Wellenzahl"))
        # Without an axis, numbers above the spectra could as well be their first values.
        is_headed &= form != "none" and (has_axis or isinstance(ids[0], str))
        lines = zip(*[axis] * has_axis, *values, strict=True)
        rows = [[corner] * has_axis + ids] * is_headed + [list(line) for line in lines]
        recipe = f"columns {kind} {m}x{n} {form * is_headed} {corner * is_headed} axis={has_axis}"
        remedies |= {"--header": {"header": bool(is_headed)}}
        remedies |= {"--axis-column": {"axis_column": 1}} if has_axis else {}
        return Generated(rows, values, axis if has_axis else None, remedies, recipe)
    head = _pick(rng, ("{}", "{}", "X{}", "{} nm", "index", "blank")) if is_headed else "none"
    side = "right" if head == "blank" else _pick(rng, ("none", "none", "left", "right"))
    axis = np.arange(n) if head == "index" else axis
    labels = [""] * n if head == "blank" else [head.replace("index", "{}").format(a) for a in axis]

    def row(name: object, channels: Sequence[object], analyte: object) -> list[object]:
        left = [name] * (form != "none") + [analyte] * (side == "left")
        return [*left, *channels, *[analyte] * (side == "right")]

    rows = [row(corner, labels, "fat")] * is_headed + list(map(row, ids, values, target))
    first = 1 + (form != "none") + (side == "left")
    remedies |= {"--channels": {"channels": (first, first + n - 1)}}
    remedies |= {"--header": {"header": bool(is_headed)}}
    recipe = f"rows {kind} {m}x{n} {form} {corner!r} head={head} target={side}"
    return Generated(rows, values, None if head in ("none", "blank") else axis, remedies, recipe)


def outcome(generated: Generated, file: Path) -> str:
    """Whether it is "right", "refused" or "misread" without options."""
    file.write_text("".join(",".join(map(str, row)) + "\n" for row in generated.rows))
    axis = np.arange(generated.values.shape[1]) if generated.axis is None else generated.axis

    def is_right(**options: object) -> bool:
        spectra = sx.io.read(file, **options)
        return np.array_equal(spectra.values, generated.values) and np.array_equal(
            spectra.axis, axis
        )

    try:
        return "right" if is_right() else "misread"
    except ValueError as refusal:
        named = [options for flag, options in generated.remedies.items() if flag in str(refusal)]
    try:
        is_settled = named and is_right(**{k: v for options in named for k, v in options.items()})
    except ValueError:
        return "misread"
    return "refused" if is_settled else "misread"


def run() -> None:
    heading("Reading generated tables without options")
    seeds = range(10**5, 10**5 + 3000)  # apart from those of the tests
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        counts = Counter(outcome(table(seed), Path(folder, "a.csv")) for seed in seeds)
    for name in ("right", "refused", "misread"):
        report(
            f"Of {len(seeds):,}, {name}", counts[name], "", most=0 if name == "misread" else None
        )
