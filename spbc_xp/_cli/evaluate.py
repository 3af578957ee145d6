"""spbc-xp evaluate"""

from __future__ import annotations

import dataclasses
import shlex
from argparse import Namespace
from pathlib import Path

from .._base.files import made_folder, together
from .._base.messages import flag_of, require, warn
from .._methods.catalogue import BASELINES, swept_options
from .._steps.parsing import steps_of
from .._steps.step import uses_analytes
from .._study.evaluate import Study, evaluate
from ..io._choice import ReadOptions
from . import axis, inputs, outputs
from .resampling import Resampler

_SETTINGS = ("methods", "lam", "diff_order", "fractions", "n_splits", "max_components", "seed")
_OUTPUTS = {
    "scores.csv": outputs.saying(b"method,diff_order,lam,split,"),
    "summary.txt": outputs.saying(b"Medians over "),
    "boxplots.png": outputs.is_figure,
}
_READING = (
    *(field.name for field in dataclasses.fields(ReadOptions)),
    *("analytes_file", "analytes_sheet", "id_column"),
)


def run(args: Namespace) -> None:
    names = list(_OUTPUTS)
    if args.output.is_file():
        raise ValueError(f"-o {args.output} is a file: name a folder")
    outputs.check_paths(args, *((args.output / name, test) for name, test in _OUTPUTS.items()))
    try:
        require("matplotlib", "plot").use("agg")
    except ImportError as error:
        warn(f"there will be no box plots: {error}")
        names.pop()

    by_method = _orders_and_windows(args)
    whole = inputs.read(
        args,
        [args.target, *args.analyte, *filter(None, [args.groups])],
        Resampler(axis.steps_of_flags(args)),
    )
    spectra = axis.cropped(args, whole)
    y = inputs.column(spectra, args.target, "--target")
    if y.dtype.kind != "f":
        raise ValueError(
            f"--target: column {y.name!r} holds the text {y.dropna().iloc[0]!r}, and the study "
            "takes only numbers: for classes, use spbc-xp calibrate"
        )
    inputs.refuse_missing(spectra, y.isna().to_numpy()[:, None], "delete those rows or channels")
    analytes = (
        inputs.analytes(spectra, args.analyte, y.notna().to_numpy()) if args.analyte else None
    )
    options = {name: getattr(args, name) for name in _SETTINGS if getattr(args, name) is not None}
    options |= axis.study_options(args, spectra)
    options |= {"peaks": args.peaks or "up", "options": by_method}
    if args.methods is None or any(
        "peaks" in BASELINES[name].defaults for name in _baselines(args)
    ):
        options["peaks"] = axis.peaks(args, whole, ())
    options["groups"] = inputs.groups(spectra, args.groups)
    study = evaluate(inputs.labelled(args, spectra), y, analytes, **options)
    summary = study.summary.replace(study._call, _calibrate_command(args, study._winner))
    study = dataclasses.replace(study, summary=summary)

    print(f"\n{study.summary}\n")
    _write(study, args.output, names)
    print(f"Wrote {', '.join(names)} in {args.output}")


def _baselines(args: Namespace) -> set[str]:
    chains = (steps_of(text, "each of methods") for text in args.methods or ())
    return {step.family for chain in chains for step in chain if step.method.is_baseline}


def _calibrate_command(args: Namespace, winner: str) -> str:
    """With the options by which the study read the file and treated its axis."""
    words = ["spbc-xp", "calibrate", *map(str, args.given), "--target", args.target]
    if uses_analytes(steps_of(winner, "the winner")):
        words += [word for name in args.analyte for word in ("--analyte", name)]
    words += [word for place in args.breaks for word in ("--break", repr(place))]
    words += ["--resample"] * args.resample
    for name in ("groups", "peaks", "spacing", "max_components", "range", *_READING):
        given = getattr(args, name)
        for value in filter(None, given if isinstance(given, list) else [given]):
            text = ":".join(f"{v:.15g}" for v in value) if isinstance(value, tuple) else str(value)
            words += [flag_of(name), text]
    return shlex.join([*words, "--treatment", winner, "-o", "model.npz"])


def _orders_and_windows(args: Namespace) -> dict[str, dict[str, list[int]]]:
    options: dict[str, dict[str, list[int]]] = {}
    for key in filter(vars(args).get, swept_options()[1:]):
        takers = [name for name, method in BASELINES.items() if method.swept == key]
        if not set(takers) & _baselines(args):
            raise ValueError(f"{flag_of(key)} needs {' or '.join(takers)} in --methods")
        options |= {name: {key: getattr(args, key)} for name in takers}
    return options


def _write(study: Study, folder: Path, names: list[str]) -> None:
    paths = [folder / name for name in names]
    with made_folder(folder), together(paths) as drafts:
        with drafts.of(paths[0]) as (draft,):
            study.scores.to_csv(draft, index=False)
        with drafts.of(paths[1]) as (draft,):
            draft.write_text(study.summary + "\n", encoding="utf-8")
        if paths[2:]:
            from .. import plot

            with drafts.of(paths[2]) as (draft,):
                plot.scores(study)[0, 0].figure.savefig(draft, dpi=130)
