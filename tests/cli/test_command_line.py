import json
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

import spbc_xp as sx
from spbc_xp._cli.main import main
from spbc_xp.io import read
from tests.data_sets import WIDE, load
from tests.optional import SLOW, framework
from tests.references import assert_close, uneven
from tests.shared_data import path

DATA = sx.datasets.simulate(6, 40, peak_width=0.03)
X, WATER, AXIS = DATA.spectra, DATA.analytes["a"], 1000 + 4 * np.arange(40)
IDS = ["007", "=1+1", "NA", "-x", "é, b", "1e3"]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder that holds in.csv, and returns what it printed."""
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(X, columns=AXIS)
    table.insert(0, "name", IDS)
    table.assign(Water=WATER, lot=list("aabbcc")).to_csv("in.csv", index=False)

    def run(line, fails=False):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        assert bool(status) == fails, err
        return out + err

    return run


def test_the_demo_runs_as_a_program():
    out = subprocess.run(
        [sys.executable, "-m", "spbc_xp", "demo"], capture_output=True, text=True, check=True
    ).stdout
    assert out.startswith("Simulated data")
    assert (
        float(next(line for line in out.splitlines() if line.startswith("arpls")).split()[2]) < 0.01
    )


def test_the_cookie_spectra_keep_their_columns_and_full_precision(run, cookie, cookie_file):
    said = run(f"correct {cookie_file} --method spbcn --analyte water --lam 1e4 -o out.csv")
    assert "72 spectra x 700 channels, axis 1100 to 2498" in said.splitlines()[0]
    before, after = (pd.read_csv(file, dtype=str) for file in (cookie_file, "out.csv"))
    assert list(after) == list(before)
    assert after.iloc[:, :5].equals(before.iloc[:, :5])
    assert_close(
        after.iloc[:, 5:].to_numpy(float), sx.spbcn(cookie.X, cookie.water).corrected, 1e-15
    )


@pytest.mark.parametrize("suffix", ["csv", "tsv", "csv.gz", "xlsx", "npz", "zarr"])
def test_every_format_keeps_ids_and_other_columns(run, suffix):
    run(f"correct in.csv --method arpls --lam 1e3 -o out.{suffix} --baselines z.{suffix}")
    out = read(f"out.{suffix}")
    assert_close(out.values, sx.arpls(X, lam=1e3).corrected, 1e-15)
    assert_close(out.values + read(f"z.{suffix}").values, X, 1e-14)
    assert out.axis.tolist() == AXIS.tolist()
    assert out.metadata["name"].tolist() == IDS
    assert_close(out.metadata["Water"], WATER, 1e-15)


def test_text_cannot_become_a_formula(run):
    run("correct in.csv -o out.xlsx --baselines out.csv")
    cells = openpyxl.load_workbook("out.xlsx").active["A"]
    assert [(cell.value, cell.data_type) for cell in cells[1:]] == [(name, "s") for name in IDS]
    table = pd.read_csv("out.csv", dtype=str)
    assert table["name"][1] == "'=1+1"
    assert list(table)[-2:] == ["Water", "lot"]


@pytest.mark.parametrize("index", range(10))
def test_real_exports_are_corrected_and_read_back(run, index):
    file = path("exports") / json.loads(path("exports/expected.json").read_text())[index]["file"]
    run(f"correct {file} --method eilers -o out.csv")
    before, after = read(file), read("out.csv")
    assert_close(after.values, sx.eilers(before).corrected, 0)
    assert_close(after.axis, before.axis, 0)
    assert (
        after.metadata.iloc[:, : before.metadata.shape[1]].equals(before.metadata)
        or before.metadata.empty
    )


@pytest.mark.filterwarnings("ignore:the best lam")
def test_lam_may_be_a_list_or_auto(run):
    run("correct in.csv --lam 1e2,1e4 1e5 -o out.csv --plot sweep.png")
    out = read("out.csv")
    assert out.metadata["lam"].tolist() == [1e2] * 6 + [1e4] * 6 + [1e5] * 6
    assert_close(out.values[6:12], sx.asls(X, lam=1e4).corrected, 0)
    assert f"Chose lam = {sx.select_lam(X, 'asls').lam:g}" in run(
        "correct in.csv --lam auto -o out.csv"
    )


@pytest.mark.parametrize("backend", ["numpy", framework("torch"), framework("jax")])
def test_a_model_is_saved_and_applied(run, backend):
    fitting = "--analyte WATER --analyte lot --exclude 1020:1008 --save-model m.npz --plot p.svg"
    run(f"correct in.csv {fitting} --backend {backend} --device cpu -o a.csv")
    expected = sx.spbcn(
        X, pd.DataFrame({"w": WATER, "l": list("aabbcc")}), exclude=(AXIS >= 1008) & (AXIS <= 1020)
    )
    assert_close(read("a.csv").values, expected.corrected, 1e-12)
    pd.read_csv("in.csv")[:2].to_csv("new.csv", index=False)
    run("correct new.csv --model m.npz -o b.csv")
    assert_close(read("b.csv").values, expected.corrected[:2], 1e-12)
    pd.read_csv("in.csv").rename(columns={str(v): v + 4 for v in AXIS}).to_csv(
        "moved.csv", index=False
    )
    assert "differs from the model's" in run("correct moved.csv --model m.npz -o c.csv", fails=True)


def test_an_analyte_is_found_in_another_sheet(run):
    assert "joined to sheet 'Y'" in run(
        f"correct {path('exports/foss_three_sheets.xlsx')} --analyte ASH -o out.csv"
    )
    assert read("out.csv").metadata["ash"][0] == pytest.approx(6.675612)


def write(axis, order=slice(None)):
    table = pd.DataFrame(X[:, order], columns=np.asarray(axis)[order])
    table.assign(water=WATER).to_csv("axis.csv", index=False)


@pytest.mark.parametrize(
    "order",
    [
        np.arange(40),
        np.arange(40)[::-1],
        np.random.default_rng(0).permutation(40),
        np.roll(range(40), 15),
        np.r_[0:20, 21, 20, 22:40],
    ],
    ids=["rising", "falling", "shuffled", "rotated", "two swapped"],
)
def test_spacing_and_breaks_whatever_the_order_of_the_columns(run, order):
    axis = uneven(40).round(2)
    write(axis, order)
    for spacing, positions in (("", axis), ("--spacing index", None), ("--spacing axis", axis)):
        said = run(
            f"correct axis.csv --layout rows --lam 100 --break {axis[12]} {spacing} -o out.csv"
        )
        assert "warning" not in said
        expected = sx.asls(X, lam=100, positions=positions, breaks=[12]).corrected
        assert_close(pd.read_csv("out.csv").iloc[:, :40], expected[:, order], 1e-9)


def test_overlapping_scans_break_at_the_join(run):
    write(axis := np.r_[500:540:2, 531:571:2])
    for option, settings in (
        ("", {"positions": axis}),
        ("--spacing index", {}),
        ("--break 535", {"breaks": [20]}),
        ("--break 535 --spacing index", {"breaks": [20]}),
    ):
        run(f"correct axis.csv {option} -o out.csv")
        assert_close(read("out.csv").values, sx.auto(X, **settings).corrected, 1e-8)


def test_a_model_keeps_the_spacing_and_the_breaks(run):
    axis = uneven(40).round(2)
    write(axis)
    run(
        f"correct axis.csv --analyte water --spacing axis --break {axis[9]} --save-model m -o a.csv"
    )
    assert "warning" not in run("correct axis.csv --model m -o b.csv")
    assert_close(
        read("b.csv").values, sx.spbcn(X, WATER, positions=axis, breaks=[9]).corrected, 1e-9
    )
    assert "--model fixes" in run("correct axis.csv --model m --spacing index -o c.csv", fails=True)
    assert "--break 3 is not inside" in run("correct in.csv --break 3 -o c.csv", fails=True)
    assert "--break leaves a piece of 1" in run("correct in.csv --break 1002 -o c.csv", fails=True)


@SLOW
def test_the_raman_map_on_its_own_axis(run, monkeypatch):
    file = path("raman_map_chondro.csv.gz")
    spectra, rows = read(file), slice(None, None, 4)
    options = {"nan_policy": "omit", "positions": spectra.axis, "engine": "portable"}
    expected = sx.arpls(spectra.values[rows], **options).corrected
    monkeypatch.delattr("spbc_xp._engines.portable.engine.reweight")
    assert "warning" not in run(f"correct {file} --method arpls --omit-missing -o out.csv")
    found = read("out.csv").values[rows]
    assert_close(np.nan_to_num(found), np.nan_to_num(expected), 1e-8, np.nanmax(spectra.values))


def test_missing_values_and_gaps(run):
    table = pd.read_csv("in.csv").drop(columns=["1040", "1044"])
    table.loc[0, "1100"] = np.nan
    table.to_csv("gaps.csv", index=False)
    said = run("correct gaps.csv -o out.csv", fails=True)
    assert "spectrum 1 (007) at 1100: pass --omit-missing" in said
    run("correct gaps.csv --omit-missing -o out.csv")
    assert np.isnan(read("out.csv").values).sum() == 1


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("correct in.csv -o ./in.csv", "overwrite the input"),
        ("correct in.csv -o link.csv", "overwrite the input"),
        ("correct in.csv -o a.csv --baselines a.csv", "another output"),
        ("correct in.csv -o folder.zarr", "is a folder"),
        ("correct in.csv -o no/a.csv", "create the folder"),
        ("correct in.csv -o a.doc", "end its name in"),
        ("correct absent.csv -o a.csv", "no such file"),
        ("correct in.csv -o a.csv --method spbci", "add --analyte"),
        ("correct in.csv -o a.csv --analyte fat", "no column 'fat'.*Water"),
        ("correct in.csv -o a.csv --analyte Water --lam auto", "evaluate"),
        ("correct in.csv -o a.csv --lam -1", "lam must be"),
        ("correct in.csv -o a.csv --lam big", "--lam cannot take"),
        ("correct in.csv -o a.csv --diff-order 3", "--diff-order must be 1 or 2"),
        ("correct in.csv -o a.csv --ridge 1", "no option of auto"),
        ("correct in.csv -o a.csv --exclude -1:2", "holds no channel"),
        ("correct in.csv -o a.csv --device cuda", "--backend"),
        ("correct in.csv -o a.csv --model in.csv", "not a spbc_xp model"),
        ("evaluate in.csv -o out --target water --analyte Water", "leak"),
        ("evaluate in.csv -o out --target lot", "holds the text"),
    ],
)
def test_errors_are_one_line_and_write_nothing(run, tmp_path, line, message):
    (tmp_path / "link.csv").symlink_to("in.csv")
    (tmp_path / "folder.zarr" / "notes").mkdir(parents=True)
    before = {file: file.is_file() and file.read_bytes() for file in tmp_path.iterdir()}
    said = run(line, fails=True).splitlines()
    (error,) = (text for text in said if not text.startswith(("Read", "Took")))
    assert pd.Series([error]).str.match(f"spbc-xp: error: .*{message}")[0], error
    assert {file: file.is_file() and file.read_bytes() for file in tmp_path.iterdir()} == before


def test_a_failed_write_leaves_the_old_output(run, tmp_path, monkeypatch):
    (tmp_path / "out.csv").write_text("old")
    monkeypatch.setattr("spbc_xp._steps.file.write", lambda *_: open("no/such/folder"))  # noqa: SIM115
    run("correct in.csv --analyte Water --save-model m.npz -o out.csv", fails=True)
    assert (tmp_path / "out.csv").read_text() == "old"
    assert sorted(file.name for file in tmp_path.iterdir()) == ["in.csv", "out.csv"]


@SLOW
@pytest.mark.filterwarnings("ignore:.*dwarf")
def test_evaluate_writes_scores_summary_and_plots(run, tmp_path):
    data = load(WIDE)
    x, fat, water = data.X[:-2], data.fat[:-2], data.water[:-2]
    table = pd.DataFrame(x, columns=1100 + 2 * np.arange(x.shape[1]))
    table.assign(sample=range(len(x)), fat=fat, water=water).to_csv("nir.csv", index=False)
    said = run(
        "evaluate nir.csv --target fat --analyte water --splits 3 --lam 1e4 --groups sample -o out"
    )
    scores = pd.read_csv("out/scores.csv")
    expected = sx.evaluate(x, fat, water, n_splits=3, lam=1e4).scores
    pd.testing.assert_frame_equal(scores, expected.astype({"diff_order": float}))
    assert scores.method.nunique() == 12
    assert scores.query("method == 'none'")[["diff_order", "lam"]].isna().all(axis=None)
    assert (tmp_path / "out/summary.txt").read_text() in said
    assert (tmp_path / "out/boxplots.png").read_bytes()[1:4] == b"PNG"
