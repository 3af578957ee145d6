"""The shape of the network, the loss, and the descent. JAX differentiates `auto`'s own passes."""

from __future__ import annotations

import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from spbc_xp._derivatives import solves
from spbc_xp._engines.portable.auto import passes
from spbc_xp._engines.portable.auto.grid import Gridded
from spbc_xp._mathematics.auto import network
from spbc_xp._mathematics.auto.formulas import CELLS, PASSES, POINTS
from spbc_xp._mathematics.problem import Execution

Halves: TypeAlias = dict[str, jax.Array]
#: The weights, and the running means of their slopes and of the squares of those.
Descent: TypeAlias = tuple[Halves, Halves, Halves]

FEATURES = 24, 32, 48, 48  # at each level of the network
#: A step has so many parts of so many spectra. A part stays in the processor's cache.
BATCH = 4, 16
REPORT = 1000
RATE = 0.004


def untrained(rng: np.random.Generator) -> Halves:
    """Half of each block of each matrix, as the file holds them."""
    points = POINTS // CELLS
    residual = [(2, points), (2, 1)]
    blocks = {"0.start": ([(1, points), *residual * 3, (2, 1)], FEATURES[0], 1.0)}
    for i in range(1, PASSES + 1):
        blocks[f"{i}.in"] = residual, FEATURES[0], 1.0
        blocks[f"{i}.out"] = [(5, 1)], FEATURES[0], 0.01
        for level, merged in enumerate(network.MERGED):
            fine, coarse = FEATURES[level : level + 2]
            blocks[f"{i}.before{level}"] = blocks[f"{i}.after{level}"] = [(1, 3 * fine)], fine, 0.4
            blocks[f"{i}.down{level}"] = [(1, merged * fine)], coarse, 1.2
            blocks[f"{i}.up{level}"] = [(1, coarse)], merged * fine, 0.4
    halves = {}
    for name, (shapes, outputs, gain) in blocks.items():
        size = gain / sum(inputs * places for inputs, places in shapes) ** 0.5
        for j, shape in enumerate(shapes):
            halves[f"{name}.{j}"] = jnp.asarray(rng.normal(0, size, (*shape, outputs // 2)), "f4")
    return halves


def applied(matrix: jax.Array, state: jax.Array) -> jax.Array:
    """`network.applied`, with JAX's own convolution, whose derivative is twice as fast."""
    if matrix.shape[0] == state.shape[2]:
        return state @ matrix
    kernel, axes = matrix.reshape(3, -1, matrix.shape[1]), ("NWC", "WIO", "NWC")
    return jax.lax.conv_general_dilated(state, kernel, (1,), "SAME", dimension_numbers=axes)


def log_error(z: jax.Array, truth: jax.Array, judged: jax.Array) -> jax.Array:
    """Of the whole, of its parts and of its wiggles. By the logarithm, all spectra count alike."""
    error = (z - truth).astype("f4")
    parts = (error**2 * (judged + 1e-3)).reshape(len(z), 16, -1).mean(2)
    whole = parts.mean(1, keepdims=True)
    bends = ((jnp.diff(error[:, ::8], 2) * judged[:, 8:-8:8]) ** 2).mean(1, keepdims=True)
    floor = 1e-10 + 1e-3 * jax.lax.stop_gradient(whole)
    terms = (
        0.6 * jnp.log(whole + 1e-10),
        0.3 * jnp.log(parts + floor),
        0.1 * jnp.log(bends + floor / 10),
    )
    return sum(term.mean() for term in terms) / 2


def loss(halves: Halves, examples: jax.Array) -> tuple[jax.Array, jax.Array]:
    y, seen, truth, judged, channels = jnp.unstack(examples, axis=1)
    spectra = Gridded(*(part.astype("f8") for part in (y, seen, channels[:, :1])))
    matrices = network.matrices(halves)
    first, *others = ({k: partial(applied, m) for k, m in stage.items()} for stage in matrices)
    solve = partial(solves.solve, execution=Execution(workers=1))
    progress, errors = passes.start(spectra, first, jnp.float32, solve), []
    for layers in others:
        # Each pass answers for its own baseline, and helps the next through the state.
        progress = progress._replace(baseline=jax.lax.stop_gradient(progress.baseline))
        progress = passes.next_pass(spectra, progress, layers, solve)
        errors.append(log_error(progress.baseline, truth, judged))
    return errors[-1] + 0.3 * sum(errors[:-1]), jnp.stack(errors)


@jax.jit
def slope_of(halves: Halves, examples: jax.Array) -> tuple[Halves, jax.Array]:
    """Cut to length 1, so that no spectrum can take over."""
    slope, errors = jax.grad(loss, has_aux=True)(halves, examples)
    length = jnp.sqrt(sum(jnp.sum(part**2) for part in slope.values()))
    return {k: jnp.nan_to_num(part / jnp.maximum(length, 1)) for k, part in slope.items()}, errors


def orthogonalised(matrix: jax.Array) -> jax.Array:
    """With all singular values near 1, by the iteration of the optimiser Muon."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    matrix = matrix / (jnp.linalg.norm(matrix) + 1e-12)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = 3.4445 * matrix + (2.0315 * gram @ gram - 4.775 * gram) @ matrix
    return matrix


@jax.jit
def descended(state: Descent, slopes: tuple[Halves, ...], rate: float) -> Descent:
    """One step: Adam for the matrices at the network's ends, and Muon for those within."""
    halves, means, squares = (dict(part) for part in state)
    for key in halves:
        slope = sum(part[key] for part in slopes)
        means[key] = 0.95 * means[key] + 0.05 * slope
        direction = 0.95 * means[key] + 0.05 * slope
        if key.split(".")[1] in ("start", "in", "out"):
            squares[key] = 0.99 * squares[key] + 0.01 * slope**2
            change = direction / (jnp.sqrt(squares[key]) + 1e-8) / 4
        else:
            change = orthogonalised(direction[0])[None]
        halves[key] -= rate * (change + 0.02 * halves[key])
    return halves, means, squares


def trained(examples: np.ndarray, steps: int) -> dict[str, np.ndarray]:
    """JAX must have float64."""
    rng = np.random.default_rng(0)
    halves = untrained(rng)
    nothing = jax.tree.map(jnp.zeros_like, halves)
    state, began, recent = (halves, nothing, nothing), time.monotonic(), []

    def on_some(rows: np.ndarray) -> tuple[Halves, jax.Array]:
        return jax.block_until_ready(slope_of(state[0], examples[rows]))

    with ThreadPoolExecutor(2) as pool:
        for done in range(1, steps + 1):
            picks = rng.integers(len(examples), size=BATCH)
            slopes, errors = zip(*pool.map(on_some, picks), strict=True)
            state = descended(state, slopes, RATE * min(done / 100, 1 - done / steps))
            recent.append(np.mean(errors, axis=0))
            if done % REPORT == 0:
                seconds, means = time.monotonic() - began, np.mean(recent[-REPORT:], 0).round(3)
                print(f"Step {done}, {seconds:.0f} s. Loss after each pass: {means}", flush=True)
    return {key: np.asarray(half, "f2") for key, half in state[0].items()}
