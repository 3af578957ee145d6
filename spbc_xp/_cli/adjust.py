"""spbc-xp adjust"""

from __future__ import annotations

from argparse import Namespace

from .._base.files import together
from .._base.messages import listing
from .._base.saved_files import is_saved
from .._study.calibration.result import load_calibration
from . import inputs, new_spectra, outputs, references


def run(args: Namespace) -> None:
    outputs.check_paths(args, (args.output, is_saved))
    calibration = load_calibration(args.model)
    state = calibration._state
    with together([args.output]) as drafts:
        spectra = new_spectra.read(args, state, args.target or state.target_names)
        spectra = references.numbered(spectra)
        y = references.for_model(args, spectra, state, references.dropped(args, spectra))
        if y.empty:
            raise ValueError(
                f"the standards have no column {listing(state.target_names)}: name the column of "
                "their reference values with --target, or its table with --analytes-file"
            )
        new = new_spectra.checked(args, spectra, state, y.notna().any(axis=1).to_numpy())
        given = inputs.labelled(args, spectra), y, new.analytes
        adjusted = calibration.adjusted(*given)
        print(f"\n{calibration.validate(*given)}\n\n{adjusted._state.adjustment}\n")
        with drafts.of(args.output) as (draft,):
            adjusted.save(draft)
    print(f"Wrote {args.output}")
