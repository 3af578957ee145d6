"""The commands and their options."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from .._methods.catalogue import METHODS

_OUTER_COMMA = re.compile(r",(?![^(]*\))")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        super().__init__(allow_abbrev=False, **options)
        # So that -20:100 and -1e4 are values, not unknown options.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"spbc-xp: error: {message} (see {self.prog} --help)\n")


class _CommaList(argparse.Action):
    """Takes 1,2 as well as 1 2, and may be repeated."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: Any,
        option: str | None = None,
    ) -> None:
        try:
            parts = (item for value in values for item in _OUTER_COMMA.split(value))
            items = [self.const(item) for item in parts if item]
        except ValueError:
            parser.error(f"{option} cannot take {' '.join(values)!r}")
        setattr(namespace, self.dest, [*(getattr(namespace, self.dest) or []), *items])


def _add_list(
    group: argparse.ArgumentParser,
    option: str,
    kind: Callable[[str], object],
    metavar: str,
    help: str,
) -> None:
    group.add_argument(option, action=_CommaList, nargs="+", const=kind, metavar=metavar, help=help)


def _range(text: str) -> tuple[float, float]:
    try:
        low, high = sorted(map(float, text.split(":")))
    except ValueError:
        raise argparse.ArgumentTypeError(f"write a range as FROM:TO, not {text!r}") from None
    return low, high


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="spbc-xp", description="Baseline correction of spectra.")
    top.add_argument("--version", action="version", version=__version__)
    commands = top.add_subparsers(dest="command", required=True)
    commands.add_parser(
        "demo", help="correct simulated mixtures, and compare with their true baselines"
    )

    commands.add_parser("check", help="test the accuracy and speed of each library and device here")

    correct = commands.add_parser("correct", help="remove the baselines from files of spectra")
    _add_inputs(
        correct, "the corrected spectra: .csv, .tsv, .txt, .csv.gz, .xlsx, .npy, .npz or .zarr"
    )
    _add_correction(correct)

    evaluate = commands.add_parser("evaluate", help="find which correction predicts a target best")
    _add_inputs(evaluate, "a folder for scores.csv, summary.txt and boxplots.png")
    _add_study(evaluate)

    calibrate = commands.add_parser("calibrate", help="learn to predict a target from spectra")
    _add_inputs(calibrate, "the calibration, such as model.npz")
    _add_calibration(calibrate)

    predict = commands.add_parser("predict", help="apply a calibration to new spectra")
    _add_inputs(predict, "the predictions: .csv, .tsv, .txt, .csv.gz or .xlsx")
    _add_prediction(predict)

    for command in (correct, evaluate):
        _add_shape(command)
    for command in (correct, evaluate, calibrate):
        _add_peaks(command)
        _add_spacing(command)
    for command in (correct, evaluate, calibrate, predict):
        _add_computing(command)
        _add_reading(command)
    return top


def _add_inputs(command: argparse.ArgumentParser, output: str) -> None:
    command.add_argument("files", nargs="+", type=Path, metavar="FILE", help="spectra on one axis")
    command.add_argument("-o", "--output", required=True, type=Path, metavar="OUT", help=output)
    command.add_argument(
        "--overwrite", action="store_true", help="also replace files that spbc-xp did not write"
    )
    command.add_argument(
        "--range", type=_range, metavar="FROM:TO", help="crop to this stretch of the axis first"
    )
    command.add_argument(
        "--analyte",
        action="append",
        default=[],
        metavar="COLUMN",
        help="a measured quantity or category for the supervised methods; may be repeated",
    )


def _add_correction(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--method", choices=METHODS, help="the default is spbcn with --analyte, and otherwise asls")
    add("--model", type=Path, metavar="FILE", help="apply a saved model instead of fitting")
    _add_list(
        command,
        "--lam",
        lambda text: text if text == "auto" else float(text),
        "L",
        "how stiff the baseline is (the paper's lambda squared): a value, a list such as 1e2,1e4, "
        "or auto. A list after auto is the grid to choose from",
    )
    add("--diff-order", type=int, metavar="D", help="the order of the penalty: 1 or 2")
    _add_exclusion(command)
    add("--omit-missing", action="store_true", help="leave missing values out of the fit")
    add("--p", type=float, help="asls, psalsa: the weight of points above the baseline")
    add("--k", type=float, help="psalsa: the height at which a point counts as a peak")
    add("--ridge", type=float, help="spbci: the ridge, relative to the largest singular value")
    add("--shrink", type=float, help="spbci: the penalty on the baselines' size")
    add("--asymmetric-coef", type=float, metavar="C", help="aspls: how steeply the weights fall")
    add("--num-std", type=float, metavar="S", help="imodpoly: the deviations that count as noise")
    add("--filter-order", type=int, metavar="N", help="snip: 2, 4, 6 or 8")
    add("--smooth-half-window", type=int, metavar="N", help="snip, rubberband: smooth the spectra")
    add("--segments", type=int, metavar="N", help="rubberband: stretches with a band of their own")
    for option, text in (
        ("--decreasing", "snip: start from the widest window"),
        ("--use-original", "modpoly, imodpoly: cut off the spectrum itself in each pass"),
        ("--mask-initial-peaks", "modpoly, imodpoly: leave out what is far above the first fit"),
    ):
        add(option, action=argparse.BooleanOptionalAction, help=text)
    add("--max-iter", type=int, metavar="N", help="the most passes")
    add("--tol", type=float, help="the relative change at which to stop")
    add("--baselines", type=Path, metavar="FILE", help="also write the baselines")
    add("--plot", type=Path, metavar="FILE", help="also write a figure: .png, .pdf or .svg")
    add("--band", type=_range, metavar="FROM:TO", help="make --plot a map of this band's area")
    add("--compare", type=Path, metavar="FILE", help="also draw nine methods on a typical spectrum")
    add("--save-model", type=Path, metavar="FILE", help="also write the fitted supervised model")
    add("--scheduler", metavar="ADDRESS", help="for Zarr or ENVI to Zarr: a Dask cluster to run on")
    add("--workers", type=int, metavar="N", help="CPU threads")


def _add_study(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--target", required=True, metavar="COLUMN", help="the quantity to predict")
    _add_list(command, "--methods", str, "M", "such as none,airpls,snv+asls,spbcn-full")
    _add_list(command, "--lam", float, "L", "the default is 1,1e2,1e4,1e6")
    _add_list(command, "--diff-order", int, "D", "the default is 1,2")
    _add_list(command, "--fractions", float, "F", "calibration, tuning, validation: 0.45,0.05,0.5")
    add("--splits", type=int, dest="n_splits", metavar="N", help="the default is 200")
    _add_validation(command)


def _add_calibration(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "--target",
        action="append",
        required=True,
        metavar="COLUMN",
        help="the quantity to predict; may be repeated",
    )
    add("--treatment", metavar="TEXT", help="use this alone, with PLS: 'snv + arpls(lam=1e5)'")
    add("--plot", type=Path, metavar="FILE", help="also write a figure: .png, .pdf or .svg")
    _add_exclusion(command)
    _add_validation(command)


def _add_prediction(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--model", required=True, type=Path, metavar="FILE", help="written by spbc-xp calibrate")
    add(
        "--interval",
        nargs="?",
        const=0.95,
        type=float,
        metavar="LEVEL",
        help="also write an interval, by default at 0.95",
    )
    add("--omit-missing", action="store_true", help="pass over spectra with missing values")
    add("--force", action="store_true", help="give numbers even where they mean nothing")


def _add_validation(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "--groups",
        metavar="COLUMN",
        help="rows with one value here stay together; by default replicates do; none parts them",
    )
    add("--max-components", type=int, metavar="N", help="of PLS; the default is 20")
    add("--seed", type=int, help="of the splits; the default is 0")


def _add_exclusion(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--exclude",
        action="append",
        type=_range,
        default=[],
        metavar="FROM:TO",
        help="a range of the axis that must not influence the fit; may be repeated",
    )


def _add_peaks(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--peaks",
        choices=("up", "down"),
        help="down for transmittance and reflectance; by default the file's words or shape decide",
    )


def _add_shape(command: argparse.ArgumentParser) -> None:
    for option, text in (
        ("--poly-order", "poly, modpoly, imodpoly: the degree, or a list; the default is 2"),
        ("--max-half-window", "snip: half the widest peak's base in channels, or a list"),
        ("--half-window", "mor: the same. By default each spectrum gets its own"),
    ):
        _add_list(command, option, int, "N", text)


def _add_spacing(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "--spacing",
        choices=("index", "axis"),
        help="by default the axis is followed; index takes the steps as equal",
    )
    add(
        "--break",
        action="append",
        type=float,
        default=[],
        dest="breaks",
        metavar="POSITION",
        help="where on the axis a new baseline starts, as at a change of detector; may be repeated",
    )


def _add_computing(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "--backend",
        choices=("numpy", "torch", "jax", "cupy"),
        default="numpy",
        help="the array library",
    )
    add("--device", help="such as cpu, cuda, cuda:1 or mps")


def _add_reading(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group(
        "reading", "needed only where a file is ambiguous"
    ).add_argument
    add("--layout", choices=("rows", "columns", "long"), help="how the spectra lie")
    add("--header", choices=("yes", "no"), help="whether the table's first row is a header")
    add("--channels", type=_range, metavar="FIRST:LAST", help="the columns of the spectra, from 1")
    add("--signal", action="append", metavar="NAME", help="the columns or blocks to take, or all")
    add("--axis-column", metavar="COLUMN", help="the column of positions, by name or from 1")
    add("--delimiter", help="one character, or tab or space")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", help="such as utf-8 or shift-jis")
    add("--skip-rows", type=int, default=0, metavar="N", help="lines to pass over at the top")
    add("--sheet", help="the sheet with the spectra")
    add("--variable", help="the array with the spectra, in npz, MATLAB or Zarr")
    add("--channel-axis", metavar="AXIS", help="that array's channel axis, by position or name")
    add("--analytes-file", type=Path, metavar="FILE", help="a table to join by sample ID")
    add("--analytes-sheet", metavar="SHEET", help="a sheet to join by sample ID")
    add("--id-column", metavar="COLUMN", help="the column of sample IDs")
