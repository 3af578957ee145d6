import gzip
import json
import zipfile

import numpy as np
import openpyxl
import pytest
import xarray as xr

import spbc_xp as sx
from spbc_xp.io import _source, read
from spbc_xp.io._tables import bulk
from tests.data_sets import WIDE, load
from tests.optional import SLOW, need, slow
from tests.shared_data import path

X = sx.datasets.simulate(5, 30, peak_width=0.05).spectra
AXIS = 1100 + 2.5 * np.arange(30)
IDS = ["007", "008", "010", "011", "020"]


def table(rows, delimiter=",", end="\n"):
    return "".join(delimiter.join(map(str, row)) + end for row in rows)


def wide(ids=IDS):
    return [
        ["id", "water", *AXIS],
        *([i, 10.5 + k, *x] for k, (i, x) in enumerate(zip(ids, X, strict=True))),
    ]


@pytest.fixture(params=["in bulk", "line by line"])
def write(tmp_path, monkeypatch, request):
    monkeypatch.setattr(bulk, "_PIECE_BYTES", 500)  # as large files are read
    if request.param == "line by line":
        monkeypatch.setattr(bulk, "parse", lambda *_: None)

    def write(content, name="spectra.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


@pytest.mark.parametrize("index", range(10))
def test_real_exports(index):
    expected = json.loads(path("exports/expected.json").read_text())[index]
    spectra = read(path(f"exports/{expected['file']}"))
    assert spectra.values.shape == (expected["n_spectra"], expected["n_channels"])
    assert len(spectra.metadata) == expected["n_spectra"]
    found = *spectra.axis[[0, -1]], *spectra.values.flat[[0, -1]]
    keys = "first_axis", "last_axis", "first_intensity", "last_intensity"
    assert found == pytest.approx([expected[key] for key in keys], rel=1e-8)


@SLOW
@pytest.mark.parametrize(
    "name", ["cookie.csv", "tecator.csv", "raman_fishoil.csv.gz", "raman_map_chondro.csv.gz"]
)
def test_real_tables(name):
    spectra, expected = read(path(name)), vars(load(name)).copy()
    np.testing.assert_allclose(spectra.values, expected.pop("X"), rtol=1e-15)
    assert {k: v.tolist() for k, v in spectra.metadata.items()} == {
        k: v.tolist() for k, v in expected.items()
    }


@pytest.mark.parametrize("seed", range(200))
def test_any_mix_of_spellings_reads_the_same(write, seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    data = sx.datasets.simulate(rng.integers(1, 9), rng.integers(12, 60), peak_width=0.1, seed=seed)
    values, (m, n) = data.spectra * pick(1, 1e4, -1e-3), data.spectra.shape
    axis = (pick(400, 1100.5, -30) + pick(2, 0.75, 10) * np.arange(n))[:: pick(1, -1)]
    delimiter, layout = pick(",", ";", "\t", " "), pick("rows", "columns", "long")
    mark, header = "." if delimiter == "," else pick(".", ","), pick(True, True, False)
    ids = [pick("S{}", "{:03d}", "é-{}").format(i + 1) for i in range(m)]
    form = pick("{}", "X{}", "NIR.{}nm") if axis.min() > 0 else "{}"

    def spelt(numbers):
        return [repr(float(v)).replace(".", mark) for v in numbers]

    if layout == "rows":
        rows = [["ID", "fat", *map(form.format, spelt(axis))]]
        rows += [[i, *spelt([20.25, *x])] for i, x in zip(ids, values, strict=True)]
    elif layout == "columns":
        rows = [["wavelength", *ids]] * header + [spelt(row) for row in np.c_[axis, values.T]]
    else:
        rows = [["sample", "shift", "counts"]] * header
        rows += [
            [i, *spelt(pair)] for i, x in zip(ids, values, strict=True) for pair in np.c_[axis, x]
        ]
    if rng.random() < 0.3:
        rows.insert(rng.integers(1, len(rows)), [])
    rows = (
        pick([], [["Exported-spectra"], ["Date:", "2024-01-05"], []]) + rows + pick([], [["End"]])
    )
    content = table(rows, delimiter, pick("\n", "\r\n", "\r")).encode(
        pick("utf-8", "utf-8-sig", "utf-16", "latin-1")
    )
    spectra = read(write(pick(bytes, gzip.compress)(content)))
    np.testing.assert_array_equal(spectra.values, values)
    np.testing.assert_array_equal(spectra.axis, axis)
    if layout != "columns" or header:
        assert spectra.metadata.iloc[:, 0].tolist() == ids


@pytest.mark.parametrize("seed", range(30))
def test_damage_is_an_error_or_leaves_the_other_values_in_place(write, seed):
    rng, rows = np.random.default_rng(seed), wide()
    row, column = rng.integers(1, 6), rng.integers(2, 32)
    rows[row][column : column + 1] = [["oops"], [], [1.5, 2.5], [""], ["NA"]][seed % 5]
    if seed % 5 < 3:
        with pytest.raises(ValueError, match=rf"spectra\.csv: line {row + 1}\b"):
            read(write(table(rows)))
    else:
        expected = X.copy()
        expected[row - 1, column - 2] = np.nan
        np.testing.assert_array_equal(read(write(table(rows))).values, expected)


def test_units_comments_and_a_repeated_header_are_passed_over(write):
    header, *body = wide(['"a, ""b"""', '"two\nlines"', "c", "d", "e"])
    rows = [header, ["", "%", *["AU"] * 30], *body[:3], ["# second day"], header, *body[3:]]
    spectra = read(write(table(rows)))
    np.testing.assert_array_equal(spectra.values, X)
    assert spectra.metadata["id"].tolist()[:2] == ['a, "b"', "two\nlines"]


def test_a_transposed_table_keeps_its_analytes_apart(write):
    spectra = read(write(table(zip(*wide(list("abcde")), strict=True))))
    np.testing.assert_array_equal(spectra.values, X)
    assert spectra.metadata["water"].tolist() == [10.5, 11.5, 12.5, 13.5, 14.5]


def test_named_columns_may_come_in_any_order(write):
    rows = [[x[j], "ok", AXIS[j], i] for i, x in zip(IDS, X, strict=True) for j in range(30)]
    spectra = read(write(table([["Intensity", "remark", "Wavenumber (cm-1)", "id"], *rows])))
    np.testing.assert_array_equal(spectra.values, X)
    assert spectra.metadata["id"].tolist() == IDS
    rows = [[j, AXIS[j], *X[:2, j], "ok"] for j in range(30)]
    with pytest.warns(sx.BaselineWarning, match="column 1, 5 .* left out"):
        spectra = read(write(table([["Pixel", "Wavelength", "a", "b", "remark"], *rows])))
    np.testing.assert_array_equal(spectra.values, X[:2])
    np.testing.assert_array_equal(spectra.axis, AXIS)


@pytest.mark.parametrize("name", [WIDE, *slow("corn_m5.csv")])
def test_a_bare_matrix_is_spectra_in_rows(write, name):
    spectra = read(write(table(load(name).X)))
    assert spectra.values.shape == load(name).X.shape
    assert "no axis" in spectra.description


@pytest.mark.parametrize(
    ("rows", "message", "options"),
    [
        ([["id", 19, *AXIS], *wide()[1:]], "column 2.*--channels", {"channels": (3, 32)}),
        (
            [["id", "water", "#REF!", *AXIS[1:]], *wide()[1:]],
            "column 3.*--channels",
            {"channels": (3, 32)},
        ),
        ([row[1:] for row in wide()[1:]], "--(channels|layout)", {"channels": (2, 31)}),
        (
            [["id", "inf", *AXIS[1:]], *([i, *x] for i, x in enumerate(X))],
            "column 2",
            {"channels": (2, 31)},
        ),
        ([[*x, k / 7] for k, x in enumerate(X)], "column 31.*--channels", {"channels": (1, 30)}),
        (
            [["id", *(f"c{chr(97 + j % 26)}" for j in range(30))], *(["s", *x] for x in X)],
            "--channels",
            {"channels": (2, 31)},
        ),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(write, rows, message, options):
    with pytest.raises(ValueError, match=message):
        read(write(table(rows)))
    np.testing.assert_array_equal(read(write(table(rows)), **options).values, X)


def test_a_comma_that_may_mark_thousands_is_not_guessed(write):
    file = write("400\t1,234\n402\t2,500\n404\t1,100\n406\t3,000\n")
    with pytest.raises(ValueError, match="--decimal"):
        read(file)
    assert read(file, decimal=".").values[0, 0] == 1234
    assert read(file, decimal=",").values[0, 0] == 1.234


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        (b"", "a.csv", "no numbers"),
        (table(wide()[:1]), "a.csv", "no spectra"),
        (table(wide())[:-200], "a.csv", "line 6 has"),
        (bytes(range(256)), "a.spc", "not text"),
        (gzip.compress(b"1,2\n" * 99, mtime=0)[:-9], "a.gz", "cut short"),
        (b"PK\x03\x04junk", "a.xlsx", "damaged"),
        (b"junk", "a.npy", r"a\.npy"),
        ("a,1,5\na,2,6\na,3,7\nb,1,5\nb,2,6\nb,4,7\n", "a.csv", "spectrum 'b' is not on the axis"),
    ],
)
def test_broken_files_say_what_is_wrong(write, content, name, message):
    with pytest.raises(ValueError, match=message):
        read(write(content, name))


def test_sizes_past_the_limit_are_refused(write):
    with pytest.raises(ValueError, match="limit"):
        _source.Source(write(gzip.compress(bytes(10**6)))).contents(10**5)
    with write("").open("wb") as file:
        file.truncate(_source.MAX_FILE_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 2048 MiB"):
        read(file.name)


def test_a_cut_jcamp_file_is_refused(write):
    with pytest.raises(ValueError, match="cut short"):
        read(write(path("exports/ethanol_compressed.jdx").read_bytes()[:5000], "a.jdx"))


def test_several_files_make_one_batch_or_name_the_odd_one(write):
    files = [write(table(np.c_[AXIS, x]), f"{i}.txt") for i, x in enumerate(X)]
    spectra = read(files)
    np.testing.assert_array_equal(spectra.values, X)
    assert spectra.metadata["file"].tolist() == [file.name for file in files]
    with pytest.raises(ValueError, match=r"odd\.txt: its axis"):
        read([*files, write(table(np.c_[AXIS + 1, X[0]]), "odd.txt")])


def test_files_of_one_name_are_told_apart_by_their_folders(write, tmp_path):
    names = ["a/x.csv", "b/x.csv", "b/y.csv"]
    for folder in "ab":
        (tmp_path / folder).mkdir()
    files = [write(table(np.c_[AXIS, X[0]]), name) for name in names]
    assert read(files).metadata["file"].tolist() == names
    assert read(files[::2]).metadata["file"].tolist() == ["x.csv", "y.csv"]


def test_analytes_join_by_id_and_odd_ids_are_named(write):
    file, rows = (
        write(table(wide())),
        [["Sample ", "fat"], *([i, f"{k},5"] for k, i in enumerate(IDS))],
    )

    def joined(rows):
        return read(file, analytes_file=write(table(rows, ";"), "lab.csv")).metadata["fat"].tolist()

    assert joined(rows[:1] + rows[:0:-1]) == [0.5, 1.5, 2.5, 3.5, 4.5]
    with pytest.warns(sx.BaselineWarning, match=r"lab\.csv has no row for the ID\(s\) 020"):
        np.testing.assert_array_equal(joined(rows[:-1]), [0.5, 1.5, 2.5, 3.5, np.nan])
    with pytest.raises(ValueError, match=r"lab\.csv.*no row for the ID\(s\) 020.*holds 20.*alike"):
        joined([*rows[:-1], ["20", "4,5"]])
    with pytest.raises(ValueError, match=r"no row for the ID\(s\) .*--id-column"):
        joined([rows[0], ["x", "1,5"], ["y", "2,5"]])
    with pytest.raises(ValueError, match="duplicate IDs, 008"):
        joined([*rows, rows[2]])
    with pytest.warns(sx.BaselineWarning, match="match no spectrum: 999"):
        joined([*rows, ["999", "1,5"]])


def test_workbooks(tmp_path):
    book = openpyxl.Workbook()
    for row in wide([7, "=1+1", 3, 4, 5]):
        book.active.append(row)
    book.active["A2"].number_format = "000"
    design = book.create_sheet("design")  # smooth, but too small to be the spectra
    for row in [["id", "a", "b"], *([i, 0.1 * i, 9 - 0.3 * i] for i in range(7))]:
        design.append(row)
    book.save(tmp_path / "a.xlsx")
    assert read(tmp_path / "a.xlsx").values.shape == X.shape
    book.copy_worksheet(book.active).title = "Again"
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(ValueError, match="--sheet"):
        read(tmp_path / "a.xlsx")
    spectra = read(tmp_path / "a.xlsx", sheet="again")
    np.testing.assert_allclose(spectra.values, X, rtol=1e-15)
    assert spectra.metadata["id"].tolist()[:2] == ["007", "=1+1"]


def test_xls_and_ods_read_as_xlsx_does(tmp_path):
    rows, book = [["Lab 3"], [], *wide()], need("xlwt").Workbook()
    sheet = book.add_sheet("data")
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            sheet.write(i, j + 1, cell)
    book.save(tmp_path / "a.xls")

    def in_ods(cell):
        kind = f'"float" office:value="{cell}"' if isinstance(cell, float) else '"string"'
        return (
            f"<table:table-cell office:value-type={kind}><text:p>{cell}</text:p></table:table-cell>"
        )

    body = "".join(f"<table:table-row>{''.join(map(in_ods, r))}</table:table-row>" for r in rows)
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="data">{body}</table:table>')
    for name in ("a.xls", "a.ods"):
        spectra = read(tmp_path / name)
        np.testing.assert_array_equal([spectra.axis, *spectra.values], [AXIS, *X])
        assert spectra.metadata["id"].tolist() == IDS
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-300])
        with pytest.raises(ValueError, match="damaged"):
            read(tmp_path / name)


@pytest.mark.parametrize(
    ("cell", "value", "message"),
    [
        ("E3", "#DIV/0!", "line 3"),
        ("E3", "=D3", "line 3"),
        ("XFD99999", 1, "limit"),
        ("V999999", 1, "limit"),
    ],
)
def test_a_sheet_with_an_error_or_a_stray_cell_is_refused(tmp_path, cell, value, message):
    book = openpyxl.Workbook()
    for row in wide():
        book.active.append(row)
    book.active[cell] = value
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "a.xlsx")


@pytest.mark.parametrize("word", ["λ", "€5", "cm⁻¹", "Öl", "试样"])
def test_a_lone_letter_keeps_its_spelling(write, word):
    text = table([["nm", word], *np.c_[AXIS, X[0]][:9]])
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"):
        assert read(write(text.encode(encoding))).metadata["label"].tolist() == [word]
    assert read(write(text.encode("gb18030")), encoding="gb18030").metadata["label"][0] == word


def test_a_large_file_reads_as_a_small_one(tmp_path):
    header, *rows = wide()
    for end, last in (("\r\n", "x"), ("\r", "x"), ("\n", "é")):
        text = table([header, *rows * 1500, [last, *rows[0][1:]]], end=end)
        assert (tmp_path / "a.csv").write_bytes(text.encode("cp1252")) > 2**22
        spectra = read(tmp_path / "a.csv")
        np.testing.assert_array_equal(spectra.values, np.tile(X, (1501, 1))[:-4])
        assert spectra.metadata["id"].iloc[-1] == last


def test_a_real_workbook_gives_the_analytes_of_another_sheet():
    assert (
        read(path("exports/foss_three_sheets.xlsx"), analytes_sheet="Y").metadata["dm"][0] == 89.43
    )


@pytest.mark.filterwarnings("ignore:Consolidated")
def test_array_formats(tmp_path):
    np.save(tmp_path / "a.npy", X)
    np.savez(tmp_path / "a.npz", X=X.T, wavelengths=AXIS, fat=np.arange(5))
    array = xr.DataArray(
        X.T, {"wavelength": AXIS, "fat": ("s", np.arange(5))}, ("wavelength", "s"), "counts"
    )
    for version in (2, 3):
        array.to_zarr(tmp_path / f"{version}.zarr", zarr_format=version)
    np.testing.assert_array_equal(read(tmp_path / "a.npy").values, X)
    for name in ("a.npz", "2.zarr", "3.zarr"):
        spectra = read(tmp_path / name)
        np.testing.assert_array_equal(spectra.values, X)
        np.testing.assert_array_equal(spectra.axis, AXIS)
        assert spectra.metadata["fat"].tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("form", ["bare", "rows", "labels", "columns", "long"])
@pytest.mark.parametrize("jitter", [0, 1.2])
def test_a_shuffled_axis_is_an_axis(write, form, jitter):
    rng, smooth = np.random.default_rng(0), np.sin(np.arange(30) / 9) * X[:, :1]
    mixed = rng.permutation(30)
    axis = (AXIS + jitter * (form != "bare") * rng.uniform(-1, 1, 30)).round(2)[mixed]
    x, names = smooth[:, mixed], list("abcde")
    named = list(zip(names, x, strict=True))
    rows = {
        "bare": [axis, *x],
        "rows": [["id", *axis, "water"], *([name, *row, 7] for name, row in named)],
        "labels": [[f"X{place}" for place in axis], *x],
        "columns": [["wavelength", *names], *zip(axis, *x, strict=True)],
        "long": [["id", "wavelength", "intensity"]]
        + [[name, *pair] for name, row in named for pair in zip(axis, row, strict=True)],
    }
    spectra = read(write(table(rows[form])))
    np.testing.assert_array_equal(spectra.axis, axis)
    np.testing.assert_array_equal(spectra.values, x)


@pytest.mark.parametrize("seed", range(6))
def test_a_first_spectrum_is_not_taken_for_a_shuffled_axis(write, seed):
    rng, i = np.random.default_rng(seed), np.arange(200)
    shapes = 5 + i + 40 * np.exp(-(((i - 90) / 9) ** 2)), np.cos(i / 3), rng.poisson(900, 200)
    x = np.outer([1, 3.1, 0.7, 2], shapes[seed % 3]) + rng.normal(size=(4, 200)) * (seed > 2)
    np.testing.assert_array_equal(read(write(table(x)), layout="rows").values, x)


def test_shuffled_sample_numbers_are_no_axis(write):
    numbers, x = 101 + np.arange(15) * 7 % 15, np.tile(X, (3, 1))
    spectra = read(write(table([["id", *numbers], *zip(AXIS, *x, strict=True)])))
    np.testing.assert_array_equal([spectra.axis, *spectra.values], [AXIS, *x])
