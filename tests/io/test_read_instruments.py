"""Text as spectrometers export it. Each kind is tried in other words than its sample file has."""

import json
import re

import numpy as np
import pytest

import spbc_xp as sx
from spbc_xp.io import read
from tests.optional import need
from tests.shared_data import path

RNG = np.random.default_rng(0)
X = np.round(1000 + 900 * sx.datasets.simulate(14, 80, peak_width=0.03).spectra, 1)
X += RNG.integers(0, 9, X.shape)
PIXELS = np.arange(80)
NM = np.round(800 + 0.9 * PIXELS - 4e-4 * PIXELS**2, 3)
SHIFT = np.round(1e7 / 785 - 1e7 / NM, 2)
DARK, LAMP = 90.0 + RNG.integers(0, 5, 80), np.round(3e4 - (PIXELS - 30) ** 2 + X[5])


def lines(rows, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def columns(names, *values, delimiter=","):
    header = [names.split("|")] if names else []
    return lines([*header, *zip(*values, strict=True)], delimiter)


def assert_reads(spectra, values, axis):
    np.testing.assert_array_equal(spectra.values, np.atleast_2d(values))
    np.testing.assert_allclose(spectra.axis, axis)


def is_read_as(expected):
    try:
        spectra = read(path(f"awkward/{expected['file']}"))
    except ValueError as error:
        allowed = re.search(r"refusal that names (--\w+|the format)", expected.get("note", ""))
        cause = expected.get("refuse") or (allowed and allowed[1].replace("the format", "ESRI"))
        return bool(cause) and cause in str(error)
    return "refuse" not in expected and (
        spectra.values.shape == (expected["n_spectra"], expected["n_channels"])
        and spectra.values[0, 0] == pytest.approx(expected["first_intensity"])
        and list(spectra.shape) == expected.get("map_shape", list(spectra.shape))
        and spectra.axis[0] == pytest.approx(expected["first_axis"] or 0)
    )


def test_awkward_files_give_their_reading_or_their_cause():
    need("openreadout")
    need("python_calamine")
    listed = json.loads(path("awkward/expected.json").read_text())
    assert [expected["file"] for expected in listed if not is_read_as(expected)] == []


@pytest.mark.parametrize("delimiter", [",", "\t", ";"])
@pytest.mark.parametrize(
    ("names", "values", "axis", "unused"),
    [
        ("Pixel|Wavelength (nm)|Intensity", [PIXELS, NM, X[0]], NM, "Pixel"),
        ("px|nm|Rel. 1/cm|Counts", [PIXELS + 1, NM, SHIFT, X[0]], SHIFT, "px, nm"),
        ("Raman Shift|Wavelength|Intensity", [SHIFT, NM, X[0]], SHIFT, "Wavelength"),
        ("Wavelength|Dark|Raw|Dark Subtracted", [NM, DARK, X[0] + DARK, X[0]], NM, "Dark, Raw"),
        ("Wave|Sample|Dark|Reference|Absorbance", [NM, X[1], DARK, LAMP, X[0]], NM, "Sample, Dark"),
        ("Wavelength|Processed|Raw|Background", [NM, X[0], X[1], DARK], NM, "Raw, Background"),
        ("nm|Reflect. %|Rad. (Ref.)|Rad. (Target)", [NM, X[0], LAMP, X[1]], NM, r"Rad. (Ref.)"),
        ("", [PIXELS, NM, X[0]], NM, "column 1"),
        ("", [NM, SHIFT, X[0]], SHIFT, "column 1"),
    ],
)
def test_the_processed_signal_is_taken_on_the_best_axis(
    parse, names, values, axis, unused, delimiter
):
    spectra = parse("Laser: 785\n" + columns(names, *values, delimiter=delimiter))
    assert_reads(spectra, X[0], axis)
    assert f"passed over: {unused}" in spectra.description


def test_options_choose_the_signal_and_the_axis(parse):
    text = columns("Pixel|Wavelength|Shift|Dark|Raw|Processed", PIXELS, NM, SHIFT, DARK, X[1], X[0])
    assert_reads(parse(text, signal="raw"), X[1], SHIFT)
    assert_reads(parse(text, signal=["Dark", "Raw"], axis_column="wavelength"), [DARK, X[1]], NM)
    assert_reads(parse(text, signal="all", axis_column=2), [DARK, X[1], X[0]], NM)
    with pytest.raises(ValueError, match=r"nothing called 'lamp': choose from.*Raw") as refusal:
        parse(text, signal="lamp")
    assert refusal.value.option == "signal"
    with pytest.raises(ValueError, match="no signals to choose from"):
        parse(lines([NM, *X]), signal="raw")
    for wrong in ({"signal": 3}, {"signal": []}, {"axis_column": 0}, {"axis_column": 9}):
        with pytest.raises(ValueError, match=next(iter(wrong))):
            parse(text, **wrong)


@pytest.mark.parametrize(
    "names", ["dark roast|light roast|raw bean", "raw milk|processed milk|whey"]
)
def test_samples_with_such_words_in_their_names_are_all_kept(parse, names):
    assert_reads(parse(columns(f"nm|{names}", NM, *X[:3])), X[:3], NM)


def test_close_calls_are_not_guessed_in_silence(parse):
    with pytest.warns(sx.BaselineWarning, match=r"'reference' was read as a spectrum.*--signal"):
        assert_reads(parse(columns("nm|reference|a|b", NM, *X[:3])), X[:3], NM)
    with pytest.raises(ValueError, match="--axis-column"):
        parse(columns("", NM, 3 * NM + 7, X[0]))


@pytest.mark.parametrize("names", ["", "nm|a|nm|b|nm|c", "X1|Y1|X2|Y2|X3|Y3"])
def test_pairs_of_columns_share_their_axis_or_are_refused(parse, names):
    assert_reads(parse(columns(names, NM, X[0], NM, X[1], NM, X[2])), X[:3], NM)
    short = [[*values[:60], *[""] * 20] for values in (NM, X[2])]
    for last in ([NM + 40, X[2]], short):
        with pytest.raises(ValueError, match="lie on different axes"):
            parse(columns(names, NM, X[0], NM, X[1], *last))


@pytest.mark.parametrize("step", [0.6, 1.2, 1.5, 1.93, 2.5, -1.4])
def test_a_header_rounded_to_whole_numbers_is_an_axis(parse, step):
    axis = np.round(1200 + step * PIXELS).astype(int)
    assert_reads(parse(lines([axis, *X])), X, axis)


def test_a_series_lies_in_rows_under_a_blank_corner(parse):
    text = lines([["", *SHIFT], *([t * 1.5, *x] for t, x in enumerate(X))], "\t")
    assert_reads(parse(text), X, SHIFT)


def test_rising_run_numbers_are_names_of_columns(parse):
    names = "|".join(["Angle", *(f"scan{2040 + 3 * i}" for i in range(len(X)))])
    assert_reads(parse(columns(names, NM / 20, *X, delimiter=";").replace(".", ",")), X, NM / 20)


@pytest.mark.parametrize("title", ["[Spectrum]\nName = {}\n[Data]\n", "\n# {}\nnm\tcounts\n"])
def test_sections_are_spectra(parse, title):
    first, second, other = (
        title.format(name) + columns("", axis, x, delimiter="\t")
        for name, axis, x in (("a", NM, X[0]), ("b", NM, X[1]), ("c", NM + 9, X[2]))
    )
    spectra = parse(first + second)
    assert_reads(spectra, X[:2], NM)
    assert spectra.metadata["label"].tolist() == ["a", "b"]
    with pytest.raises(ValueError, match="lie on different axes"):
        parse(first + other)


@pytest.mark.parametrize("form", ["[{}]\n", "({}),\n", '"[{}]"\n'])
def test_pasted_lists_lose_only_their_brackets(parse, form):
    np.testing.assert_array_equal(
        parse("".join(form.format(", ".join(map(str, x))) for x in X)).values, X
    )


@pytest.mark.parametrize("name", ["a.asp", "a.txt"])
def test_a_preamble_gives_the_axis_of_one_column(parse, name):
    text = columns("", [80, 4000, 650.5, 1, 2, 4, *X[0] / 1e4])
    assert_reads(parse(text, name), X[0] / 1e4, np.linspace(4000, 650.5, 80))
    with pytest.raises(ValueError, match="announces 80 values, and has 79"):
        parse(text.rstrip().rpartition("\n")[0], name)
    with pytest.raises(ValueError, match="--skip-rows 3"):
        parse(columns("", [80, 4000, 650.5, *X[0] / 1e4]))
    counts = np.r_[50, 900, 400, 3, 2, 1, np.arange(90) % 5]
    np.testing.assert_array_equal(parse(columns("", counts)).values, [counts])


@pytest.mark.parametrize("cells", ["800.0,#N/A!", ",5.0", "800.0,#VALUE!", f"8o0.0,{X[0, 0]}"])
def test_a_damaged_first_line_is_no_header(parse, cells):
    with pytest.raises(ValueError, match="line 2 is damaged"):
        parse(f"nm,counts\n{cells}\n" + columns("", NM[1:], X[0, 1:]))


def test_nuls_and_orange_headers_are_passed_over(parse):
    assert_reads(parse("probe 2" + "\0" * 200 + "\n" + columns("nm|%T", NM, X[0])), X[0], NM)
    header = [[*NM, "kind"], ["c"] * 80 + ["d"], [""] * 80 + ["class"]]
    spectra = parse(lines([*header, [*X[0], "oak"], [*X[1], "ash"]], "\t"))
    assert_reads(spectra, X[:2], NM)
    assert spectra.metadata["kind"].tolist() == ["oak", "ash"]


def test_doses_are_not_taken_for_an_axis_against_the_bands(parse):
    text = lines([["", *PIXELS], *([0.5 * i, *X[0] * (1 + i)] for i in range(5))])
    assert_reads(parse(text), np.outer(1 + np.arange(5), X[0]), PIXELS)


@pytest.mark.parametrize("cell", ["inf", "", "about 800"])
def test_a_damaged_position_is_named_in_any_column(parse, cell):
    spoilt = [cell, *NM[1:]]
    with pytest.raises(ValueError, match="line 2 is damaged"):
        parse(columns("nm|a|nm|b", NM, X[0], spoilt, X[1]))
    if cell:  # a blank is a pixel that was not calibrated
        with pytest.raises(ValueError, match="line 2 is damaged"):
            parse(columns("Pixel|Wavelength|Counts", PIXELS, spoilt, X[0]))


@pytest.mark.parametrize(
    ("name", "titles", "names", "values"),
    [
        (
            "B&W Tek",
            "File Version;BWRam4\nlaser_wavelength;785\n",
            "Pixel|Wavelength|Wavenumber|Raman Shift|Dark|Reference|Raw data|Dark Subtracted|%TR",
            [PIXELS, NM + 9, 1e7 / NM, NM, DARK, [65535] * 80, X[1], X[0], 0 * DARK],
        ),
        ("Ocean", ">>>>>Begin Spectral Data<<<<<\n", "W|D|R|S|P", [NM, DARK, LAMP, X[1], X[0]]),
        (
            "Avantes",
            "",
            "Wave   |Sample|Dark|Reference|Scope\n[nm]|[counts]|[counts]|[counts]",
            [NM, X[0], DARK, LAMP],
        ),
        (
            "Avantes",
            "",
            "Wave   |Sample|Dark|Scope\n[nm]|[counts]|[counts]|[counts]",
            [NM, X[1], DARK, X[0]],
        ),
        ("SVC", "/*** Spectra Vista SIG Data ***/\ndata=\n", "", [NM, LAMP, X[1], X[0]]),
        (
            "Spectral Evolution",
            "Data:\n",
            "Chan.#|Wvl|Rad. (Ref.)|Rad. (Target)|Reflect. %|Reflect. [1.0]",
            [PIXELS + 1, NM, LAMP, X[1], X[0], X[0] / 100],
        ),
        ("xye", "", "", [NM, X[0], np.sqrt(X[0])]),
    ],
)
def test_an_export_that_names_itself_gives_its_result(parse, name, titles, names, values):
    text = titles + columns(names, *values, delimiter="\t")
    spectra = parse(text, "a.xye" if name == "xye" else "a.txt")
    assert_reads(spectra, X[0], NM)
    assert f"({name}, in columns" in spectra.description


def test_scio_gives_one_of_its_blocks(parse):
    names = [f"{block}_{at}" for block in ("spectrum", "wr_raw", "sample_raw") for at in NM]
    rows = ([i, *x, *LAMP, *2 * x] for i, x in enumerate(X))
    text = lines([["id", *names], ["int", *["float"] * 240], *rows])
    assert_reads(spectra := parse(text), X, NM)
    assert list(spectra.metadata) == ["id"]
    assert_reads(parse(text, signal="sample_raw"), 2 * X, NM)


def test_text_maps_of_horiba_and_witec_are_maps(parse, tmp_path):
    places = list(zip(np.ndindex(3, 4), X, strict=False))
    horiba = "#AxisType[1]=Spectr\n#AxisType[2]=Y\n#AxisType[3]=X\n"
    horiba += lines([["", "", *SHIFT], *([y, x, *row] for (y, x), row in places)], "\t")
    names = "|".join(["X-Axis", *(f"Scan({x}/{y})" for (y, x), _ in places)])
    for text in (horiba, columns(names, SHIFT, *X[:12], delimiter="\t")):
        for name in ("out.csv", "out.npz"):
            sx.io.write(parse(text), tmp_path / name)
            spectra = read(tmp_path / name)
            assert_reads(spectra, X[:12], SHIFT)
            assert (spectra.shape, list(spectra.coords)) == ((3, 4), ["y", "x"])


def test_one_column_may_have_decimal_commas(parse):
    asp = columns("", [80, 4000, 650.5, 1, 2, 4, *X[0] / 1e4]).replace(".", ",")
    assert_reads(parse(asp, "a.asp"), X[0] / 1e4, np.linspace(4000, 650.5, 80))
    text = columns("", X[0]).replace(".", ",")
    with pytest.raises(ValueError, match="--decimal ,"):
        parse(text)
    assert_reads(parse(text, decimal=","), X[0], PIXELS)
    assert parse(text, layout="columns").values.shape == (2, 80)
