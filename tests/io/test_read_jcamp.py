import numpy as np
import pytest

from spbc_xp.io import read
from tests.io.instrument_files import jcamp

HEAD = "##TITLE=t\n##FIRSTX=1\n##LASTX=4\n##NPOINTS=4\n"


@pytest.fixture
def parse(tmp_path):
    def parse(text, **options):
        (tmp_path / "a.txt").write_bytes(text.encode("latin-1"))
        return read(tmp_path / "a.txt", **options)

    return parse


def stepped(rng):
    """With plateaus and ramps, which DUP shortens."""
    steps = np.repeat(rng.integers(-60, 60, 12) * rng.integers(0, 2, 12), rng.integers(1, 14, 12))
    return steps.cumsum() + rng.choice([0, 550, -5000, 10**9])


@pytest.mark.parametrize("forms", ["AFFN", "PAC", "SQZ", "DIF", "SQZ PAC", "AFFN PAC SQZ DIF"])
def test_any_mixture_of_forms_gives_the_numbers_back(parse, forms):
    rng = np.random.default_rng(len(forms))
    for ending in ["\n", "\r\n", "\r"] * 12:
        values = stepped(rng)
        spectra = parse(jcamp(values, rng, forms.split()).replace("\n", ending) + "\x1a")
        np.testing.assert_array_equal(spectra.values, [values / 2])
        np.testing.assert_allclose(spectra.axis, 1000 + 2 * np.arange(values.size))
    assert spectra.units == {"axis": "1/cm", "values": "absorbance"}


def test_fuzzed_files_give_one_line_or_their_announced_points(parse):
    rng, refused = np.random.default_rng(0), []
    for _ in range(400):
        values = stepped(rng)
        text = jcamp(values, rng)
        place = rng.integers(text.index("Y))") + 4, len(text))
        noise = "".join(rng.choice(list("059AEeJs%@S?+-. ,\n#$=x\xff\0"), rng.integers(0, 3)))
        try:
            spectra = parse(text[:place] + noise + text[place + rng.integers(0, 3) :])
        except ValueError as error:
            refused.append(str(error))
        else:
            assert spectra.values.shape == (1, values.size)
    assert len(refused) > 150
    assert all("damaged or cut short (" in text and "\n" not in text for text in refused)


def test_a_file_that_is_cut_anywhere_is_refused_or_whole(parse):
    rng = np.random.default_rng(1)
    text = jcamp(stepped(rng), rng, ["DIF"])
    whole, read_whole = parse(text).values, 0
    for size in range(8, len(text)):
        try:
            np.testing.assert_array_equal(parse(text[:size]).values, whole)
            read_whole += 1
        except ValueError:
            continue
    assert read_whole < 5


@pytest.mark.parametrize(
    ("table", "values"),
    [
        ("##XYDATA=(X++(Y..Y))\n1 1.5E+01 2e-1,3;4", [15, 0.2, 3, 4]),
        ("##XYDATA=(X++(Y..Y))\n1 1E2 2E2 3E2 4E2", [100, 200, 300, 400]),
        ("##XYDATA=(X++(Y..Y))\n1E1E2e3E", [51, 52, -53, 5]),
        ("##XYDATA=(X++(Y..Y)\n1 1 ? 3\n$$ only a comment\n4 4", [1, np.nan, 3, 4]),
        ("##XYDATA=(X++(Y..Y))\n1AJU\n4@", [1, 2, 3, 4]),
        ("##XYPOINTS=(XY..XY)\n1,5; 2,6\n3, 7 4, 8", [5, 6, 7, 8]),
    ],
)
def test_rarer_spellings(parse, table, values):
    spectra = parse(f"{HEAD}{table}\n##END=")
    np.testing.assert_array_equal(spectra.values, [values])
    np.testing.assert_array_equal(spectra.axis, [1, 2, 3, 4])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("##XYDATA=(X++(Y..Y))\n1AJ\n2CJJ", "line 7 fails its Y check: it has 3 for 2"),
        ("##XYDATA=(X++(Y..Y))\n1 1 2 3", "3 points, and ##NPOINTS is 4"),
        ("##XYDATA=(X++(Y..Y))\n1 1\n3 3\n2 2\n4 4", "out of order"),
        ("##XYDATA=(X++(Y..Y))\n1As99999999999", "repeats a value"),
        ("##YFACTOR=half\n##XYDATA=(X++(Y..Y))\n1 1 2 3 4", "##YFACTOR is 'half'"),
        ("##PEAK TABLE=(XY..XY)\n1,2", "only PEAKTABLE"),
    ],
)
def test_its_own_checks_are_applied(parse, table, message):
    with pytest.raises(ValueError, match=message):
        parse(f"{HEAD}{table}\n##END=")


def test_blocks_are_spectra_and_can_be_chosen(parse):
    rng, values = np.random.default_rng(2), np.arange(20) ** 2
    one, two, short = (
        jcamp(v, rng, title=t)
        for v, t in ((values, "one"), (-values, "two"), (values[:9], "short"))
    )
    link = "##TITLE=all\n##DATA TYPE=LINK\n##BLOCKS=2\n"
    for text in (one + two, f"{link}{one}{two}##END=", f"{one}\x1a{two}\x1a"):
        spectra = parse(text)
        np.testing.assert_array_equal(spectra.values, [values / 2, -values / 2])
        assert spectra.metadata["label"].tolist() == ["one", "two"]
    for cut in (link + one, one + two[:5], one + two[:30]):
        with pytest.raises(ValueError, match="cut short"):
            parse(cut)
    with pytest.raises(ValueError, match=r"lie on different axes.*--signal"):
        parse(one + short)
    assert "passed over: one" in parse(one + short, signal="short").description
