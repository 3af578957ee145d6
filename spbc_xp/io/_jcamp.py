"""JCAMP-DX, through the jcamp package."""

from __future__ import annotations

import contextlib
import io

import numpy as np

from .._base.messages import require
from ._spectra import Spectra, assemble

MAX_BYTES = 2**27


def read_jcamp(data: bytes) -> Spectra:
    jcamp = require("jcamp", "io")
    with contextlib.redirect_stdout(io.StringIO()) as remarks:  # it prints what it finds wrong
        root = jcamp.read(data.decode(errors="replace").splitlines())
    blocks = [
        block for block in root.get("children", [root]) if "xydata" in block or "xypoints" in block
    ]
    if not blocks:
        raise ValueError(
            "it has no XYDATA or XYPOINTS block: export the spectrum in one of those forms"
        )
    if "Y-Check" in remarks.getvalue() or any(
        not len(block["x"]) == len(block["y"]) == block.get("npoints", len(block["y"]))
        for block in blocks
    ):
        raise ValueError("its JCAMP-DX data fails its own checks, or is cut short: export it again")
    if any(not np.array_equal(block["x"], blocks[0]["x"]) for block in blocks):
        raise ValueError("its blocks are on different axes: save each in a file of its own")
    titles = [str(block.get("title", "")).partition("$$")[0].strip() for block in blocks]
    columns = [("label", titles)] if any(titles) else []
    values = np.array([block["y"] for block in blocks])
    units = str(blocks[0].get("yunits", "")).partition("$$")[0]
    return assemble(values, blocks[0]["x"], columns, "JCAMP-DX", _axis_name="", _wording=units)
