"""All that a machine with a GPU can show, in stages. It needs no network and no data files."""

from __future__ import annotations

import sys

from .runner import run_stages


def run() -> None:
    sys.exit(run_stages([]))
