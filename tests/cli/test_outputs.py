"""Outputs appear whole and together, or not at all, and never at the cost of somebody's data."""

import errno
import os
import stat
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr

import spbc_xp as sx
from spbc_xp._cli.main import main
from spbc_xp.io import read
from tests.optional import SLOW, need
from tests.references import assert_close, peaks

X, A = peaks(12, 40)
TABLE = pd.DataFrame(X, columns=range(1000, 1080, 2)).assign(water=A.ravel(), fat=X[:, 9])
posix = pytest.mark.skipif(os.name != "posix", reason="needs modes, links and limits")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("in.csv", index=False)
    zarr.save("in.zarr", X)


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def run(line):
    return main(line.split())


@pytest.mark.parametrize("existed", [False, True])
@pytest.mark.parametrize("fault", [PermissionError(errno.EACCES, "no"), KeyboardInterrupt()])
@pytest.mark.parametrize("failing", ["a.csv", "b.zarr", "m.npz"])
def test_a_move_that_fails_undoes_the_others(existed, fault, failing, monkeypatch, capsys):
    line = "correct in.csv --analyte water -o a.csv --baselines b.zarr --save-model m.npz"
    assert not existed or run(f"{line} --lam 1") == 0
    before, replace, place = contents(), Path.replace, Path(failing).resolve()

    def refusing(source, target):
        if target == place:
            raise fault
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", refusing)
    assert run(line) != 0
    assert contents() == before
    expected = f"cannot write {failing}: " if isinstance(fault, OSError) else "nothing was written"
    assert expected in capsys.readouterr().err


@posix
def test_what_is_replaced_keeps_its_mode():
    line = "correct in.csv --analyte water -o a.csv --baselines b.zarr --save-model m.npz"
    modes = {"a.csv": 0o600, "b.zarr": 0o700, "m.npz": 0o640}
    assert run(line) == 0
    for name, mode in modes.items():
        os.chmod(name, mode)
    assert run(line) == 0
    sx.load_model("m.npz").save("m.npz")
    assert {name: stat.S_IMODE(os.stat(name).st_mode) for name in modes} == modes


@posix
def test_the_name_of_a_link_chooses_the_format():
    Path("link.csv").symlink_to("real.npy")
    assert run("correct in.csv -o link.csv") == run("correct in.csv -o plain.csv") == 0
    assert Path("link.csv").is_symlink()
    assert Path("real.npy").read_bytes() == Path("plain.csv").read_bytes()


@SLOW
@posix
def test_a_full_disk_is_named_and_leaves_nothing():
    lines = {f"o.{s}": f"correct in.csv -o o.{s}" for s in ("csv", "xlsx", "npy", "npz", "zarr")}
    lines["p.zarr"] = "correct in.zarr -o p.zarr"
    lines["a/b/scores.csv"] = "evaluate in.csv --target fat --methods none -o a/b"
    script = (
        "import resource, sys; from spbc_xp._cli.main import main\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (1500, 1500))\n"
        "sys.exit([main(line.split()) for line in sys.argv[1:]] != [1] * len(sys.argv[1:]))"
    )
    Path("temporary").mkdir()
    before = contents()
    said = subprocess.run(
        [sys.executable, "-B", "-c", script, *lines.values()],
        env=os.environ | {"TMPDIR": str(Path("temporary").resolve())},
        capture_output=True,
        text=True,
        check=True,
    ).stderr
    assert "Traceback" not in said
    for name in lines:
        assert f"cannot write {name}: {os.strerror(errno.EFBIG)}" in said
    assert contents() == before


def test_text_too_long_for_a_cell_is_refused(capsys):
    for length, status in ((32_767, 0), (32_768, 1)):
        TABLE.assign(note="n" * length).to_csv("in.csv", index=False)
        assert run("correct in.csv -o out.xlsx") == status
        assert read("out.xlsx").metadata.note[0] == "n" * 32_767
    assert "32,767 characters" in capsys.readouterr().err


@pytest.mark.parametrize("method", ["eilers", "arpls"])
@pytest.mark.parametrize("output", ["out.csv", "out.zarr"])
def test_a_file_of_which_nothing_can_be_corrected_is_an_error(method, output, capsys):
    zarr.open_array("in.zarr")[:, 1:] = np.nan
    before = contents()
    assert run(f"correct in.zarr --method {method} --omit-missing -o {output}") == 1
    assert "no spectrum of in.zarr could be corrected" in capsys.readouterr().err
    assert contents() == before


@pytest.mark.parametrize("output", ["out.npz", "out.zarr"])
def test_a_dead_pixel_is_left_out_of_a_fit_and_passes_a_model(output, capsys):
    x, a = np.r_[X, np.full((1, 40), np.nan)], np.r_[A.ravel(), np.nan]
    zarr.save("map.zarr", spectra=x, water=a)
    for options in ("--analyte water --save-model m.npz", "--model m.npz"):
        assert run(f"correct map.zarr {options} --omit-missing -o {output}") == 0
        assert "1 of 13" in capsys.readouterr().err
        found = read(output).values
        assert_close(found[:12], sx.spbcn(X, A).corrected, 1e-10)
        assert np.isnan(found[12]).all()


def test_a_model_pairs_the_columns_by_name(capsys):
    assert run("correct in.csv --analyte water --analyte fat --save-model m.npz -o a.csv") == 0
    percent = TABLE.water.map("{!r}%".format)
    other = TABLE.drop(columns=["water", "fat"]).assign(FAT=TABLE.fat, Water=percent, oil=1.5)
    other.to_csv("new.csv", index=False)
    assert run("correct new.csv --model m.npz --analyte fat --analyte water -o b.csv") == 0
    assert_close(read("b.csv").values, read("a.csv").values, 1e-12)
    assert run("correct new.csv --model m.npz --analyte oil --analyte water -o b.csv") == 1
    assert run("correct new.csv --model m.npz --analyte water --analyte oil -o b.csv") == 0
    assert "fitted on water, fat, and is given Water, oil" in capsys.readouterr().err


FORMATS = ["csv", "tsv", "csv.gz", "xlsx", "npy", "npz", "zarr"]
quiet_npy = pytest.mark.filterwarnings("ignore:.*holds the spectra alone")


def is_refused(line, cause, capsys):
    before = contents()
    return run(line) == 1 and cause in capsys.readouterr().err and contents() == before


@quiet_npy
@pytest.mark.parametrize("ending", FORMATS)
def test_a_forgotten_name_overwrites_no_raw_file(ending, capsys):
    """The shell turns -o raw_* into this. Even files that we converted are not ours to replace."""
    names = [f"raw_{i}.{ending}" for i in range(3)]
    for name in names:
        sx.io.write(read("in.csv"), name)
    for count in (2, 3):
        assert is_refused(f"correct -o {' '.join(names[:count])}", "no earlier output", capsys)
    assert is_refused(f"correct in.csv -o o.csv --baselines {names[0]}", "--overwrite", capsys)
    assert run(f"correct -o {' '.join(names)} --overwrite") == 0
    assert len(read(names[0]).values) == 24


@pytest.mark.parametrize("ending", FORMATS)
@pytest.mark.parametrize("source", ["in.csv", "in.zarr"])
def test_a_command_replaces_its_own_output_wherever_that_was_moved(ending, source):
    assert run(f"correct -o first.{ending} {source} --lam 10") == 0
    os.rename(f"first.{ending}", f"out.{ending}")
    assert run(f"correct -o out.{ending} {source}") == 0
    assert_close(read(f"out.{ending}").values, sx.auto(X).corrected, 1e-8)


@pytest.mark.parametrize("size", [1e-300, 1e-5, 1.0, 1e20])
def test_the_mark_in_a_text_file_changes_no_number(size):
    values = np.where(np.arange(40) < 2, np.nan, X * size)
    sx.io.write(read("in.csv"), "out.csv", values)
    np.testing.assert_array_equal(read("out.csv").values, values)
    np.testing.assert_allclose(pd.read_csv("out.csv").iloc[:, :40], values, 1e-11)
    assert run("correct in.csv -o out.csv") == 0


def test_the_other_commands_run_twice_but_spare_other_files(capsys):
    need("matplotlib")
    TABLE.to_csv("data.csv")
    Path("photo.png").write_bytes(bytes(range(256)))
    Path("kept").mkdir()
    TABLE.to_csv("kept/scores.csv")
    lines = {
        "calibrate in.csv --target fat --treatment none --plot c.png -o {}": ("c.npz", "data.csv"),
        "predict in.csv --model c.npz --force -o {}": ("p.csv", "data.csv"),
        "correct in.csv --analyte water -o a.csv --save-model {}": ("m.npz", "data.csv"),
        "correct in.csv -o a.csv --plot {}": ("f.pdf", "photo.png"),
        "evaluate in.csv --target fat --methods none --splits 2 -o {}": ("study", "kept"),
    }
    for line, (own, other) in lines.items():
        assert run(line.format(own)) == run(line.format(own)) == 0
        assert is_refused(line.format(other), "no earlier output", capsys)
    assert is_refused("correct in.csv -o c.npz", "no earlier output", capsys)
    for saved in (sx.load_calibration("c.npz"), sx.load_model("m.npz")):
        with pytest.raises(FileExistsError, match="is no model or calibration"):
            saved.save("data.csv")
    assert run("calibrate in.csv --target fat --treatment none -o data.csv --overwrite") == 0


def test_a_store_is_replaced_only_if_all_of_it_is_ours(capsys):
    zarr.save("project.zarr", spectra=X, notes=A)
    assert run("correct in.csv -o grown.zarr") == 0
    zarr.open_group("grown.zarr").create_array("labels", data=A)
    for store in ("project.zarr", "grown.zarr"):
        for source in ("in.csv", "in.zarr"):
            assert is_refused(f"correct {source} -o {store}", "no earlier output", capsys)
        with pytest.raises(FileExistsError, match="did not write"):
            sx.io.write(read("in.csv"), store)


def test_write_spares_what_was_read_and_other_workbooks(monkeypatch):
    TABLE.assign(id=list("abcdefghijkl")).to_csv("in.csv", index=False)
    with pd.ExcelWriter("lab.xlsx") as book:
        TABLE.to_excel(book, sheet_name="spectra", index=False)
        pd.DataFrame({"note": ["dried"]}).to_excel(book, sheet_name="notes")
    pd.DataFrame({"id": list("abcdefghijkl"), "ash": A.ravel()}).to_csv("ash.csv", index=False)
    os.link("in.csv", "twin.csv")
    joined, before = read("in.csv", analytes_file="ash.csv"), contents()
    for spectra, name in [
        *((joined, name) for name in ("in.csv", "twin.csv", "ash.csv")),
        (read("lab.xlsx"), "lab.xlsx"),
        (read("in.zarr"), "in.zarr"),
        (read(["twin.csv", "in.csv"]), "in.csv"),
    ]:
        with pytest.raises(ValueError, match="would overwrite the input"):
            sx.io.write(spectra, name, spectra.values + 1)
    with pytest.raises(FileExistsError, match="did not write"):
        sx.io.write(joined, "lab.xlsx")
    assert contents() == before
    for name in ["again.xlsx", "again.npz", "again.zarr", "again.csv"] * 2:
        sx.io.write(joined, name)


@posix
def test_a_read_only_file_is_never_replaced(capsys):
    line = "correct in.csv --analyte water -o a.csv --save-model m.npz"
    assert run(line) == 0
    for name in ("a.csv", "m.npz"):
        os.chmod(name, 0o444)
    assert is_refused(f"{line} --overwrite", "read-only", capsys)
    with pytest.raises(PermissionError, match="read-only"):
        sx.io.write(read("in.csv"), "a.csv")
    with pytest.raises(PermissionError, match="read-only"):
        sx.load_model("m.npz").save("m.npz")
