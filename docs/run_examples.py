"""Run the Python blocks of each page in order, and its `spbc-xp` lines, among the sample files.

Given a folder, it copies there the pictures that a page both makes and shows.
"""

from __future__ import annotations

import contextlib
import os
import re
import shlex
import sys
import tempfile
import warnings
from pathlib import Path

import sample_files
from PIL import Image

from spbc_xp import BaselineWarning
from spbc_xp._cli.main import main


def run(page: Path, figures: Path | None) -> None:
    text = page.read_text("utf-8")
    names: dict[str, object] = {}
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            continue
        for line in re.findall(r"^spbc-xp (.*)", code, re.MULTILINE):
            if main(shlex.split(line, comments=True)):
                raise SystemExit(f"{page.name}: spbc-xp {line} failed")
    for picture in Path().glob("*.png"):
        if figures and f"figures/{picture.name}" in text:
            Image.open(picture).convert("RGB").quantize().save(figures / picture.name)


os.environ["MPLBACKEND"] = "agg"
warnings.simplefilter("ignore")
warnings.simplefilter("always", BaselineWarning)  # a reader would see these too
here = Path(__file__).resolve().parent
figures = Path(sys.argv[1]).resolve() if sys.argv[1:] else None
for page in [here.parent / "README.md", *sorted(here.glob("*.md"))]:
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(None),
    ):
        sample_files.write(Path())
        run(page, figures)
    print(f"{page.name} runs")
