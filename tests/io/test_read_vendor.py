import json
import shutil
import struct
import sys
import zlib

import numpy as np
import pytest
import scipy.io

import spbc_xp as sx
from spbc_xp._base.messages import BaselineWarning, ignoring
from spbc_xp.io import read
from tests.io.instrument_files import asd, envi, matlab_7_3, spc, wdf
from tests.optional import need
from tests.shared_data import path

AXIS = 1100 + 8.0 * np.arange(40)
X = np.round(sx.datasets.simulate(12, 40, peak_width=0.06).spectra * 256) / 256
CUBE = X.reshape(3, 4, 40)
REAL = [
    *("soil.1", "calcite.spc", "raman_atacamit.spc", "calcite.wdf", "renishaw_test_map.wdf"),
    *("polyethylene.spa", "ftir_map.hdr", "dataset_object.mat", "plain_arrays.mat"),
]


def real(name):
    file = path(f"vendor/{name}")
    need("scipy" if file.suffix in (".hdr", ".mat") else "openreadout")
    return file


@pytest.fixture
def parse(tmp_path):
    def parse(data, **options):
        need("openreadout")
        (tmp_path / "unnamed").write_bytes(data)
        return read(tmp_path / "unnamed", **options)

    return parse


@pytest.mark.parametrize("name", REAL)
def test_real_files_read_as_recorded_under_any_name(name, tmp_path):
    entries = json.loads(path("vendor/expected.json").read_text())
    expected = next(entry for entry in entries if entry["file"] == name)
    shutil.copyfile(real(name), tmp_path / "renamed.csv")
    if "data_file" in expected:
        shutil.copyfile(path(f"vendor/{expected['data_file']}"), tmp_path / "renamed.img")
    spectra = read(tmp_path / "renamed.csv")
    assert spectra.values.shape == (expected["n_spectra"], expected["n_channels"])
    assert list(spectra.shape) == (expected["map_shape"] or [expected["n_spectra"]])
    wanted = [expected[key] for key in ("first_axis", "last_axis", "first_intensity")]
    np.testing.assert_allclose([*spectra.axis[[0, -1]], spectra.values[0, 0]], wanted, rtol=1e-7)


@pytest.mark.parametrize("name", [name for name in REAL if not name.endswith(".hdr")])
def test_damaged_real_files_give_one_line(name, tmp_path):
    data, file, rng = real(name).read_bytes(), tmp_path / name, np.random.default_rng(0)
    for size in (30, 300, len(data) // 3, len(data) // 2):
        file.write_bytes(data[:size])
        with pytest.raises(ValueError, match=r"\A[^\n]*damaged or cut short \([^\n]*\Z"):
            read(file)
    refusals = []
    for _ in range(60):
        spoilt = np.frombuffer(data, np.uint8).copy()
        spoilt[rng.integers(20, 600, 6)] = rng.choice([0, 127, 255], 6)
        file.write_bytes(spoilt)
        try:
            with ignoring(BaselineWarning):
                assert np.isfinite(read(file).axis).all()
        except ValueError as error:
            refusals.append(str(error))
    assert refusals
    assert not [text for text in refusals if "\n" in text or "Error(" in text]


def test_opus_gives_its_result_and_names_its_other_blocks():
    file = real("soil.1")
    assert "block a; passed over: a_2, sm, rf" in read(file).description
    single = read(file, signal="sm").values  # the file's own parameters give its extremes
    assert (single.min(), single.max()) == pytest.approx((1.3454284635e-4, 1.8712691963e-2))
    assert read(file, signal=["a", "a_2"]).metadata["signal"].nunique() == 2
    with pytest.raises(ValueError, match=r"nothing called 't'.*--signal"):
        read(file, signal="t")


@pytest.mark.parametrize(("exponent", "short"), [(None, False), (6, False), (6, True)])
@pytest.mark.parametrize("count", [1, 3])
def test_spc_values_are_scaled(parse, exponent, short, count, caplog):
    spectra = parse(spc(X[:count], [AXIS], exponent, short) + b"left over")
    np.testing.assert_array_equal(spectra.values, X[:count])
    np.testing.assert_array_equal(spectra.axis, AXIS)
    assert spectra.units == {"axis": "nm", "values": "absorbance"}
    assert not caplog.records


def test_spc_traces_with_axes_of_their_own(parse):
    assert parse(spc(X[:2], [AXIS, AXIS])).metadata["z"].tolist() == [0, 10]
    data = spc([X[0], X[1, :30]], [AXIS, AXIS[:30]])
    with pytest.raises(ValueError, match="lie on different axes"):
        parse(data)
    np.testing.assert_array_equal(parse(data, signal="spectrum 2").values, X[1:2, :30])


def test_a_wdf_map_is_a_cube_however_it_was_scanned(parse):
    y, x = np.indices((3, 4))
    places = np.arange(12).reshape(3, 4)
    snake = np.where(y % 2, places[:, ::-1], places)
    for order in (places.ravel(), snake.ravel(), places.T.ravel()):
        spectra = parse(wdf(X[order], AXIS, 2.5 * x.ravel()[order], -y.ravel()[order]))
        cube = spectra.values.reshape(*spectra.shape, -1)
        np.testing.assert_array_equal(
            cube if spectra.shape == (3, 4) else cube.swapaxes(0, 1), CUBE
        )
        assert spectra.coords["x"].tolist() == [0, 2.5, 5, 7.5]
        assert spectra.coords["y"].tolist() == [0, -1, -2]
    assert spectra.units == {"x": "µm", "y": "µm", "axis": "1/cm", "values": "counts"}
    with pytest.warns(sx.BaselineWarning, match="stopped after 10 of 12"):
        spectra = parse(wdf(X, AXIS, x.ravel(), y.ravel(), collected=10))
    np.testing.assert_array_equal(spectra.values, X[:10])
    with pytest.raises(ValueError, match=r"damaged.*size 0"):
        parse(wdf(X, AXIS, x.ravel(), y.ravel()) + bytes(16))


def test_spc_from_before_1996(tmp_path):
    need("openreadout")
    header = struct.pack("<BBhfffBB", 0, 0x4D, 6, 40, AXIS[0], AXIS[-1], 3, 2).ljust(256, b"\0")
    words = (X[0] * 2.0**26).astype("<i4").view("<u2").reshape(-1, 2)[:, ::-1]  # the high one first
    (tmp_path / "a.spc").write_bytes(header + words.tobytes())
    spectra = read(tmp_path / "a.spc")
    np.testing.assert_array_equal([spectra.axis, *spectra.values], [AXIS, X[0]])


def test_asd_gives_what_it_was_set_to_show(tmp_path):
    file, white = tmp_path / "a", 900 + 8 * X[1]
    file.write_bytes(data := asd(X[0] * white, white))
    spectra = read(file)
    np.testing.assert_allclose([spectra.axis, *spectra.values], [AXIS, X[0]], rtol=1e-15)
    assert spectra.units == {"axis": "nm", "values": "reflectance"}
    np.testing.assert_array_equal(read(file, signal="white").values, [white])
    file.write_bytes(asd(X[0], white, mode=0))
    np.testing.assert_array_equal(read(file).values, X[:1])
    for size in (200, 600, len(data) - 1):
        file.write_bytes(data[:size])
        with pytest.raises(ValueError, match="cut short"):
            read(file)


@pytest.mark.parametrize(
    ("interleave", "order"), [("bip", (0, 1, 2)), ("bil", (0, 2, 1)), ("bsq", (2, 0, 1))]
)
def test_envi_frame_offsets_are_passed_over(tmp_path, interleave, order):
    more = "header offset = 2\nmajor frame offsets = {5, 1}\nminor frame offsets = {3, 8}"
    header = envi(tmp_path / "c.hdr", CUBE, AXIS, interleave, ">f4", more)
    planes = (
        b"MAJOR" + b"".join(b"min" + run.tobytes() + bytes(8) for run in plane) + b"."
        for plane in CUBE.transpose(order).astype(">f4")
    )
    header.with_suffix(".dat").write_bytes(b"hd" + b"".join(planes))
    np.testing.assert_array_equal(read(header).values, X)


def test_envi_reflectance_gains_apply_to_the_stored_numbers(tmp_path):
    gains, offsets = np.arange(1, 41) / 64, np.arange(40) / 8
    lists = {"gain": 2 * offsets, "reflectance gain": gains, "reflectance offset": offsets}
    more = "\n".join(f"data {k} values = {{{str(v.tolist())[1:-1]}}}" for k, v in lists.items())
    spectra = read(envi(tmp_path / "c.hdr", CUBE * 256, AXIS, "bil", "<i2", more))
    np.testing.assert_array_equal(spectra.values, X * 256 * gains + offsets)
    assert spectra.units == {"values": "reflectance"}


@pytest.mark.parametrize("interleave", ["bip", "bil", "bsq"])
@pytest.mark.parametrize("dtype", ["<i2", ">i2", ">f4", "<f8"])
def test_envi_interleaves_types_and_scaling(tmp_path, interleave, dtype):
    stored, expected = CUBE * 256, X.copy()
    stored[1, 2, 5], expected[6, 5] = -9999, np.nan
    more = (
        "Data Ignore Value = -9999\nREFLECTANCE SCALE FACTOR = 256\nwavelength units = Nanometers"
    )
    header = envi(tmp_path / "c.hdr", stored, AXIS, interleave, dtype, more)
    for file in (header, header.with_suffix(".dat")):
        spectra = read(file)
        np.testing.assert_array_equal(spectra.values, expected)
        np.testing.assert_array_equal(spectra.axis, AXIS)
    assert (spectra.shape, spectra.units["axis"]) == ((3, 4), "nm")
    header.write_text(header.read_text().replace("byte order", "; byte order"))
    np.testing.assert_array_equal(read(header).values, expected)
    assert "endian by its values" in read(header).description


def test_envi_offsets_gains_and_coordinates(tmp_path):
    gains = "{" + ",".join(map(str, range(1, 41))) + "}"
    more = f"header offset = 7\ndata gain values = {gains}\n"
    more += "map info = {UTM, 1, 1, 500, 900, 10, 20, 33, North, units=Meters}"
    header = envi(tmp_path / "c.hdr", CUBE, None, "bsq", "<f8", more, suffix="")
    (tmp_path / "c").write_bytes(b"skipped" + (tmp_path / "c").read_bytes())
    spectra = read(header)
    np.testing.assert_array_equal(spectra.values, X * np.arange(1, 41))
    assert spectra.coords["x"].tolist() == [505, 515, 525, 535]
    assert (spectra.coords["y"].tolist(), spectra.units["y"]) == ([890, 870, 850], "m")
    with pytest.raises(ValueError, match="no signals to choose from"):
        read(header, signal="raw")
    np.savetxt(tmp_path / "c.txt", np.c_[AXIS, X[0]])  # an export beside the cube
    np.testing.assert_array_equal(read(tmp_path / "c.txt").values, X[:1])


def test_an_envi_spectral_library_is_a_list(tmp_path):
    more = "file type = ENVI Spectral Library\nspectra names = {oak, ash}"
    spectra = read(envi(tmp_path / "c.hdr", X[:2, :, None], AXIS, "bsq", more=more, suffix=".sli"))
    np.testing.assert_array_equal(spectra.values, X[:2])
    assert (spectra.shape, spectra.metadata["label"].tolist()) == ((2,), ["oak", "ash"])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("LINES= 3", "LINES= 4", "has 1,920 bytes, and its header describes 2,560"),
        ("LINES= 3", "LINES= 2", "has 1,920 bytes, and its header describes 1,280"),
        ("LINES= 3", "", "no whole number for 'lines'"),
        ("= BIP", "= tiled", "set it to bsq, bil or bip"),
        ("Type = 4", "Type = 6", "must be real numbers"),
        ("1100.0,", "", "39 values, and should have 40"),
        ("}", "", "wavelength"),
    ],
)
def test_a_wrong_envi_header_is_refused(tmp_path, old, new, message):
    header = envi(tmp_path / "c.hdr", CUBE, AXIS)
    header.write_text(header.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        read(header)


def test_envi_without_data_or_memory_is_refused(tmp_path, monkeypatch):
    header = envi(tmp_path / "c.hdr", CUBE, AXIS)
    monkeypatch.setattr("spbc_xp.io._source.host_capacity", lambda: 1000)
    with pytest.raises(ValueError, match=r"more than the memory.*stream"):
        read(header)
    header.with_suffix(".dat").unlink()
    with pytest.raises(ValueError, match="header without its data"):
        read(header)


@pytest.fixture(params=["5", "7", "7.3"])
def matlab(tmp_path, request):
    def matlab(variables, **options):
        if request.param == "7.3":
            matlab_7_3(need("h5py"), tmp_path / "a.mat", variables)
        else:
            scipy.io.savemat(tmp_path / "a.mat", variables, do_compression=request.param == "7")
        return read(tmp_path / "a.mat", **options)

    return matlab


def cells(*rows):
    array = np.empty((len(rows), len(rows[0])), object)
    for i, j in np.ndindex(array.shape):
        array[i, j] = rows[i][j]
    return array


def dataset(data, axis=None, names=None):
    none = np.zeros((0, 0))
    labels = none if names is None else cells(names)
    return {
        "data": data,
        "axisscale": cells([none, none], [none if axis is None else axis, "Wavelength (nm)"]),
        "label": cells([none, none], [labels, none]),
    }


def test_matlab_arrays_in_rows_or_columns(matlab):
    ids, dose = cells([f"s{i}" for i in range(12)]), np.arange(12) * 0.5
    for variables in (
        {"X": X, "wv": AXIS},
        {"absorbance": X.T, "lambda": AXIS},
        {"run": {"A": X, "t": AXIS}},
    ):
        spectra = matlab(variables | {"dose": dose, "ids": ids, "note": "dry"})
        np.testing.assert_array_equal(spectra.values, X)
        np.testing.assert_array_equal(spectra.axis, AXIS)
        assert spectra.metadata["dose"].tolist() == dose.tolist()
        assert spectra.metadata["ids"][11] == "s11"
        assert "passed over: note" in spectra.description
    spectra = matlab({"data": np.c_[AXIS, X.T]})
    np.testing.assert_array_equal(np.r_[[spectra.axis], spectra.values], np.r_[[AXIS], X])
    with pytest.raises(ValueError, match="real numbers"):
        matlab({"X": X + 1j})
    assert matlab({"cube": CUBE, "wavenumber": AXIS}).shape == (3, 4)
    np.testing.assert_array_equal(matlab({"x": AXIS, "y": X[0]}).values, X[:1])


def test_matlab_datasets_and_close_calls(matlab):
    variables = {"m5": dataset(X, AXIS), "mp5": dataset(2 * X, AXIS)}
    variables["values"] = dataset(X[:, :2], names=["oil", "starch"])
    with pytest.raises(ValueError, match=r"\(m5, mp5\).*--variable"):
        matlab(variables)
    spectra = matlab(variables, variable="mp5")
    np.testing.assert_array_equal(spectra.values, 2 * X)
    np.testing.assert_array_equal(spectra.metadata[["oil", "starch"]], X[:, :2])
    assert (spectra.axis[0], spectra.units) == (1100, {"axis": "nm"})
    image = matlab({"image": dataset(X, AXIS) | {"imagesize": np.array([3.0, 4.0])}})
    assert {dim: len(along) for dim, along in image.coords.items()} == {"x": 4, "y": 3}
    two_axes = {"X": X, "wl": AXIS, "wn": 1e7 / AXIS}
    with pytest.raises(ValueError, match="--axis-column"):
        matlab(two_axes)
    assert matlab(two_axes, axis_column="wn").axis[0] == 1e7 / 1100


@pytest.mark.parametrize("is_packed", [False, True])
def test_matlab_sizes_that_scipy_ignores_may_be_wrong(tmp_path, is_packed):
    """WITec counts an empty array as its tag alone, and then writes 48 bytes more."""
    file = tmp_path / "a.mat"
    scipy.io.savemat(file, {"map": dataset(X, AXIS) | {"imagesize": np.array([3.0, 4.0])}})
    header, body = file.read_bytes()[:128], bytearray(file.read_bytes()[128:])
    cell_array = struct.pack("<3I", 6, 8, 1)
    for tag in (body.index(cell_array) - 8, body.rindex(cell_array) - 8, *[0] * is_packed):
        struct.pack_into("<I", body, tag + 4, struct.unpack_from("<I", body, tag + 4)[0] - 48)
    if is_packed:
        body = struct.pack("<2I", 15, len(packed := zlib.compress(body))) + packed
    file.write_bytes(header + body)
    np.testing.assert_array_equal(scipy.io.loadmat(file)["map"]["data"].item(), X)
    spectra = read(file)
    np.testing.assert_array_equal([spectra.axis, *spectra.values], [AXIS, *X])
    assert spectra.shape == (4, 3)


def test_limits_of_size_hold_for_vendor_files(tmp_path):
    header = b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM"
    packed = zlib.compress(struct.pack("<2I", 14, 2**32 - 8) + bytes(100))
    (tmp_path / "a").write_bytes(header + struct.pack("<2I", 15, len(packed)) + packed)
    with pytest.raises(ValueError, match="limit of 2048 MiB"):
        read(tmp_path / "a")
    need("openreadout")
    others = spc(X, [AXIS]), asd(X[0], X[1]), b"PEPE", b"L~S ", b"RAW4.00", b"\xd0\xcf\x11\xe0"
    for head in (header, b"WDF1", b"\n\n\xfe\xfe", b"Spectral Data File", *others):
        with (tmp_path / "a").open("wb") as file:
            file.write(head)
            file.truncate(2**31 + 1)
        with pytest.raises(ValueError, match="limit of 2048 MiB"):
            read(tmp_path / "a")


def test_a_missing_library_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "openreadout", None)
    (tmp_path / "a").write_bytes(wdf(X, AXIS, range(12), range(12)))
    with pytest.raises(ImportError, match=r"spbc_xp\[vendor\]"):
        read(tmp_path / "a")


@pytest.mark.parametrize(
    "start", [b"", b"\x89PNG\r\n\x1a\n", b"\xd0\xcf\x11\xe0", b"\x89HDF\r\n\x1a\n"]
)
def test_an_unknown_binary_file_is_called_that(tmp_path, start):
    (tmp_path / "a.csv").write_bytes(start + X.tobytes())
    with pytest.raises(ValueError, match=r"binary file of an unknown format.*SPC.*OPUS.*ENVI"):
        read(tmp_path / "a.csv")
