"""Simulate, train, and write the weights: `python -m training FILE.npz`."""

import argparse

import jax
import numpy as np

from .examples import simulated
from .fitting import trained

parser = argparse.ArgumentParser(prog="python -m training")
parser.add_argument("file", help="for the weights, such as weights.npz")
parser.add_argument("--examples", type=int, default=200_000)
parser.add_argument("--steps", type=int, default=36_000)
args = parser.parse_args()

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_enable_x64", True)
np.savez_compressed(args.file, **trained(simulated(args.examples), args.steps))
