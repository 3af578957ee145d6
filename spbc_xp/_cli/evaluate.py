"""spbc-xp evaluate"""

from __future__ import annotations

import contextlib
from argparse import Namespace

from .._base.atomic import replacing
from .._base.messages import require, warn
from .._study.evaluate import evaluate
from . import inputs, spacing

_SETTINGS = ("methods", "lam", "diff_order", "fractions", "n_splits", "max_components", "seed")


def run(args: Namespace) -> None:
    names = ["scores.csv", "summary.txt", "boxplots.png"]
    if args.output.is_file():
        raise ValueError(f"-o {args.output} is a file: name a folder")
    inputs.check_outputs(args, [args.output / name for name in names])
    try:
        require("matplotlib", "plot").use("agg")
    except ImportError as error:
        warn(f"there will be no box plots: {error}")
        names.pop()

    spectra = inputs.read(args, [args.target, *args.analyte, *filter(None, [args.groups])])
    y = inputs.column(spectra, args.target, "--target")
    inputs.refuse_missing(spectra, y.isna().to_numpy()[:, None], "delete those rows or channels")
    analytes = (
        inputs.analytes(spectra, args.analyte, y.notna().to_numpy()) if args.analyte else None
    )
    options = {name: getattr(args, name) for name in _SETTINGS if getattr(args, name) is not None}
    options |= spacing.penalty_options(args, spectra.axis, spectra._has_axis)
    if args.groups:
        options["groups"] = spectra.metadata[
            inputs.column_name(spectra.metadata, args.groups, "--groups")
        ]
    study = evaluate(
        inputs.on_device(spectra.values, args.backend, args.device), y, analytes, **options
    )

    print(f"\n{study.summary}\n")
    args.output.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        scores, summary, *figure = (
            stack.enter_context(replacing(args.output / name)) for name in names
        )
        study.scores.to_csv(scores, index=False)
        summary.write_text(study.summary + "\n", encoding="utf-8")
        if figure:
            from .. import plot

            plot.scores(study)[0, 0].figure.savefig(figure[0], dpi=130)
    print(f"Wrote {', '.join(names)} in {args.output}")
