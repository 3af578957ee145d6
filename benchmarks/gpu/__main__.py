"""Run some stages of the GPU benchmark, which then share the time of them all."""

import argparse
import sys

from .runner import run_stages
from .stages import STAGES

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("stages", nargs="+", choices=[stage.name for stage in STAGES])
sys.exit(run_stages(parser.parse_args().stages))
