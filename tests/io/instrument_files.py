"""Writers of instruments' formats, from their published layouts and apart from the readers."""

import itertools
import struct

import numpy as np


def envi(header, cube, axis=None, interleave="bip", dtype="<f4", more="", suffix=".dat"):
    """`cube` is (lines, samples, bands)."""
    order = {"bip": (0, 1, 2), "bil": (0, 2, 1), "bsq": (2, 0, 1)}[interleave]
    header.with_suffix(suffix).write_bytes(cube.transpose(order).astype(dtype).tobytes())
    code = {"u1": 1, "i2": 2, "f4": 4, "f8": 5, "u2": 12}[dtype[1:]]
    lines, samples, bands = cube.shape
    text = f"ENVI\n; a comment\nSamples = {samples}\nLINES= {lines}\nbands   = {bands}\n"
    text += f"Data Type = {code}\nInterleave = {interleave.upper()}\n"
    text += f"byte order = {int(dtype[0] == '>')}\n{more}\n"
    if axis is not None:
        text += "Wavelength = {\n" + ",\n".join(map(str, axis)) + "}\n"
    header.write_text(text)
    return header


def spc(rows, axes, exponent=None, short=False):
    """`axes` has one for all rows, or one for each. With an `exponent`, the values are integers."""
    has_own, is_multiple = len(axes) > 1, len(rows) > 1
    flags = 0x80 | 0x40 * has_own | 0x04 * is_multiple | short
    code, points = -128 if exponent is None else exponent, 0 if has_own else len(axes[0])
    head = struct.pack("<BBBbIddIBB", flags, 0x4B, 0, code, points, 0, 0, len(rows), 3, 2)
    parts = [head.ljust(512, b"\0"), b"" if has_own else axes[0].astype("<f4").tobytes()]
    for i, row in enumerate(rows):
        own = struct.pack(
            "<BbHfffI", 0, code * is_multiple, i, 10.0 * i, 10.0 * i + 10, 0, len(row)
        )
        parts += [own.ljust(32, b"\0"), axes[i].astype("<f4").tobytes() if has_own else b""]
        if exponent is None:
            parts.append(row.astype("<f4").tobytes())
        else:
            bits = 16 if short else 32
            parts.append((row * 2.0 ** (bits - exponent)).astype(f"<i{bits // 8}").tobytes())
    return b"".join(parts)


def wdf(rows, axis, x, y, collected=None):
    def block(name, contents):
        return struct.pack("<4sIQ", name, 0, 16 + len(contents)) + contents

    m, n = rows.shape
    head = bytearray(block(b"WDF1", bytes(496)))
    struct.pack_into("<IQQ4I", head, 60, n, m, collected or m, 1, 1, n, 2)
    struct.pack_into("<I", head, 152, 6)
    origins = [
        struct.pack("<II16s", kind, 5, b"") + np.asarray(along, "<f8").tobytes()
        for kind, along in ((3, x), (4, y))
    ]
    return (
        bytes(head)
        + block(b"DATA", rows.astype("<f4").tobytes())
        + block(b"XLST", struct.pack("<II", 1, 1) + axis.astype("<f4").tobytes())
        + block(b"ORGN", struct.pack("<I", 2) + b"".join(origins))
    )


def asd(counts, white, mode=1):
    """Version 7, on the axis 1100, 1108, …"""
    head = bytearray(b"as7".ljust(484, b"\0"))
    struct.pack_into("<BlffB", head, 186, mode, 1, 1100, 8, 2)
    struct.pack_into("<H", head, 204, len(counts))
    reference = struct.pack("<hddH", -1, 0, 0, 5) + b"panel" + white.astype("<f8").tobytes()
    return bytes(head) + counts.astype("<f8").tobytes() + reference


def matlab_7_3(h5py, path, variables):
    """A dict becomes a struct, an array of objects a cell array, and a string a row of chars."""

    def put(group, name, value):
        if isinstance(value, dict):
            inner = group.create_group(name)
            for key, field in value.items():
                put(inner, key, field)
            return inner
        if isinstance(value, str):
            value, kind = np.array([[ord(c) for c in value]], "u2"), "char"
        elif value.dtype == object:
            cells = [put(hidden, str(next(numbers)), cell).ref for cell in value.ravel()]
            value, kind = np.array(cells, h5py.ref_dtype).reshape(value.shape), "cell"
        else:
            kind = "double"
        node = group.create_dataset(name, data=np.atleast_2d(value).T)
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    numbers = itertools.count()
    with h5py.File(path, "w", userblock_size=512) as file:
        hidden = file.create_group("#refs#")
        for name, value in variables.items():
            put(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(116) + bytes(8) + b"\0\2IM")


def jcamp(values, rng, forms=("AFFN", "PAC", "SQZ", "DIF"), title="made up"):
    """Whole numbers on the axis 1000, 1002, …, each in a form that `rng` picks."""

    def lettered(number, positive, negative):
        digits = str(abs(number))
        return (negative if number < 0 else positive)[int(digits[0])] + digits[1:]

    def entry(form, value, before):
        if form == "DIF":
            return lettered(value - before, "%JKLMNOPQR", "%jklmnopqr")
        spelt = {"AFFN": f" {value}", "PAC": f"{value:+d}"}
        return spelt.get(form) or lettered(value, "@ABCDEFGHI", "@abcdefghi")

    def pick(among):
        return among[rng.integers(len(among))]

    values, lines, start, checks = [int(v) for v in values], [], 0, False
    whole_forms = [form for form in forms if form != "DIF"] or ["SQZ"]
    while start < len(values) or checks:
        start -= checks
        stop = min(len(values), start + int(rng.integers(2, 30)))
        entries, form = [entry(pick(whole_forms), values[start], None)], None
        for i in range(start + 1, stop):
            form = form if form and rng.random() < 0.8 else pick(forms)
            entries.append(entry(form, values[i], values[i - 1]))
        line = str(1000 + 2 * start)
        for text, run in itertools.groupby(entries):
            count = len(list(run))
            uses_dup = count > 1 and rng.random() < 0.8
            line += text + lettered(count, " STUVWXYZs", "") if uses_dup else text * count
        lines.append(line + " $$ 1E5 ##END=" * (rng.random() < 0.2))
        start, checks = stop, form == "DIF"
    return (
        f"##TITLE={title}\n##JCAMP-DX=5.01 $$ note\n##X UNITS=1/CM\n##YUNITS=ABSORBANCE\n"
        f"##YFACTOR=0.5 $$ halves\n##FIRSTX=1000\n##LASTX={998 + 2 * len(values)}\n"
        f"##NPOINTS={len(values)}\n##XYDATA=(X++(Y..Y))\n" + "\n".join(lines) + "\n##END=\n"
    )
