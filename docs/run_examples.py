"""Run the Python blocks of each page in order, and its `spbc-xp` lines, in a scratch folder."""

from __future__ import annotations

import contextlib
import os
import re
import shlex
import tempfile
import warnings
from pathlib import Path

from spbc_xp._cli.main import main

os.environ["MPLBACKEND"] = "agg"
warnings.simplefilter("ignore")
here = Path(__file__).resolve().parent
for page in [here.parent / "README.md", *sorted(here.glob("*.md"))]:
    blocks = re.findall(r"```(python|sh)\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    names: dict[str, object] = {}
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(None),
    ):
        for language, code in blocks:
            if language == "python":
                exec(compile(code, page.name, "exec"), names)
                continue
            for line in re.findall(r"^spbc-xp (.*)", code, re.MULTILINE):
                if main(shlex.split(line, comments=True)):
                    raise SystemExit(f"{page.name}: spbc-xp {line} failed")
    print(f"{page.name}: {len(blocks)} block(s)")
