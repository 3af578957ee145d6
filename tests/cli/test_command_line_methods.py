"""The command line's orders and windows, choice of lam and figures."""

import numpy as np
import pandas as pd
import pytest
import zarr

import spbc_xp as sx
from spbc_xp.io import read
from tests.cli.test_command_line import X, run  # noqa: F401
from tests.optional import SLOW
from tests.references import assert_close

# ruff: noqa: F811
DATA = sx.datasets.simulate(8, 400)


@SLOW
@pytest.mark.parametrize(
    ("line", "options"),
    [
        ("aspls --lam 10 --asymmetric-coef 2", {"lam": 10, "asymmetric_coef": 2}),
        ("poly --poly-order 5", {"poly_order": 5}),
        ("modpoly --use-original --peaks down", {"use_original": True, "peaks": "down"}),
        (
            "imodpoly --no-mask-initial-peaks --num-std 2",
            {"mask_initial_peaks": False, "num_std": 2},
        ),
        ("snip --decreasing --filter-order 4", {"decreasing": True, "filter_order": 4}),
        (
            "rubberband --segments 2 --smooth-half-window 1",
            {"segments": 2, "smooth_half_window": 1},
        ),
        ("mor --half-window 4 --break 1080", {"half_window": 4, "breaks": [20]}),
    ],
)
def test_each_method_takes_its_options(run, line, options):
    name = line.split()[0]
    assert f" {name}(" in run(f"correct in.csv -o out.csv --method {line}")
    assert_close(read("out.csv").values, getattr(sx, name)(X, **options).corrected, 1e-9)


@SLOW
def test_a_list_of_windows_gets_its_own_column_or_dimension(run):
    expected = sx.snip(X, max_half_window=[3, 6]).corrected
    run("correct in.csv -o out.csv --method snip --max-half-window 3,6 --plot sweep.png")
    assert pd.read_csv("out.csv").max_half_window.tolist() == [3] * 6 + [6] * 6
    assert_close(read("out.csv").values, expected.reshape(12, 40), 1e-12)
    zarr.create_array("in.zarr", data=X, dimension_names=("sample", "channel"))
    run("correct in.zarr -o out.zarr --method snip --max-half-window 3,6")
    stored = zarr.open_array("out.zarr")
    assert stored.metadata.dimension_names[0] == "max_half_window"
    assert_close(stored[:], expected, 0)
    run("correct in.zarr -o own.zarr --method mor --plot own.png --compare all.png")
    assert_close(zarr.open_array("own.zarr")[:], sx.mor(X).corrected, 0)


def test_auto_takes_a_grid(run):
    np.save("x.npy", DATA.spectra)
    best = sx.select_lam(DATA.spectra, lam=[20, 2e4, 2e8]).lam
    for grid in ("auto,20,2e4,2e8", "auto 20 2e4 2e8"):
        assert f"Chose lam = {best:g}\n" in run(
            f"correct x.npy -o out.npy --method arpls --lam {grid}"
        )


def test_streaming_counts_unconverged_fits_unless_the_limits_are_the_defaults(run):
    zarr.create_array("in.zarr", data=DATA.spectra)
    line = "correct in.zarr -o out.zarr --method arpls --lam 10"
    assert run(line + " --tol 0 --max-iter 1").count("8 of 8 fits did not converge") == 1
    assert not sx.arpls(DATA.spectra, lam=10).converged.all()
    assert "converge" not in run(line)


def test_the_study_tries_orders(run):
    table = pd.DataFrame(-sx.datasets.simulate(20, 300).spectra, columns=np.arange(300) + 500)
    table.assign(y=np.arange(20) + 5.0).to_csv("in.csv", index=False)
    line = "evaluate in.csv -o study --target y --methods none,modpoly --splits 3"
    assert "pointing down" in run(line + " --poly-order 1,3")
    assert pd.read_csv("study/scores.csv").poly_order.dropna().tolist() == [1] * 3 + [3] * 3
    assert "needs mor in --methods" in run(line + " --half-window 5", fails=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--method snip --lam 5", "--lam is no option of snip"),
        ("--method eilers --peaks down", "--peaks is no option of eilers"),
        ("--method rubberband --lam auto", "--lam auto serves"),
        ("--lam auto,5", "at least two values"),
        ("--method poly --poly-order 40", "--poly-order=40 needs at least 41"),
        ("--compare a.gif", "--compare a.gif: end its name"),
    ],
)
def test_mistakes_are_named(run, options, message):
    assert message in run(f"correct in.csv -o out.csv {options}", fails=True)
