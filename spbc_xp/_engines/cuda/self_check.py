"""A kernel's trial on a few made-up spectra, against the portable path in float64 on the host."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._base.arrays import devices, namespace, to_numpy
from ..._base.protocols import Array
from ..._mathematics.auto import weights as network_weights
from ..._mathematics.linalg import orthonormalise
from ..._mathematics.problem import Outcome, Penalty, Reweighting, RightHandSide, Solution, System
from ..._mathematics.unpenalised import (
    Automatic,
    FitOptions,
    Opening,
    OrderedSpectra,
    Polynomial,
    Snip,
)
from ..portable import engine as portable
from ..portable import unpenalised
from ..portable.auto import passes
from . import launch, pieces
from .drivers import Gpu
from .launch import Launcher, contiguous_strides, shares
from .pieces import PieceInputs, PieceTask
from .variant import KernelName, Variant

#: The spectra hold waves of height 1. A lam that is 0.1% off moves their baselines by about 2e-4.
TOLERANCES = {"float32": 4e-5, "float64": 1e-9}
_LAMS, _SPECTRA = (20.0, 300.0), 3

#: What the kernel gave, and what it should have.
_Pairs: TypeAlias = Sequence[tuple[object, object]]


def verify(gpu: Gpu, variant: Variant, like: Array | None = None) -> float:
    """Returns the difference, or raises an ArithmeticError if it is too large. It waits.

    The memory and the stream are those of the CuPy array or tensor `like`, whose library may hold
    all the card's memory in its pool. Without one they are the driver's.
    """
    with np.errstate(all="ignore"):  # the caller's setting could raise an ArithmeticError too
        pairs = _TRIALS[variant.features.kernel](_Trial(gpu, variant, like))
        differences = [np.abs(np.asarray(a, float) - np.asarray(b)).max() for a, b in pairs]
    difference = float(np.max(differences))
    if not difference <= TOLERANCES[variant.features.dtype]:
        raise ArithmeticError(f"it differs from the portable path by {difference:.2g}")
    return difference


class _Trial(NamedTuple):
    gpu: Gpu
    variant: Variant
    like: Array | None

    @property
    def channels(self) -> np.ndarray:
        """Some padding, and otherwise the very lengths that the kernel will meet."""
        return np.arange(self.variant.capacity - 5)

    @contextlib.contextmanager
    def launcher(self) -> Iterator[Launcher]:
        """For NumPy arrays. Those that are contiguous and of its dtype get what a kernel writes."""
        gpu, variant, like = self
        with contextlib.ExitStack() as mirrors:

            def locate(array: Array) -> tuple[int, tuple[int, ...]]:
                host = np.asarray(array)
                dtype = variant.features.dtype if host.dtype.kind == "f" else None
                host = np.ascontiguousarray(host, dtype)
                mirror = gpu.mirrored(host) if like is None else _mirrored(host, like)
                return mirrors.enter_context(mirror), contiguous_strides(host.shape)

            yield Launcher(
                gpu, variant, 0 if like is None else devices.current_stream(like), locate
            )


@contextlib.contextmanager
def _mirrored(host: np.ndarray, like: Array) -> Iterator[int]:
    copy = namespace(like).asarray(host, device=like.device, copy=True)
    yield launch.locate(copy)[0]
    host[...] = to_numpy(copy)


def _try_solve(trial: _Trial) -> _Pairs:
    variant, channels = trial.variant, trial.channels
    features, x = variant.features, _waves(channels, _SPECTRA, 0.0)
    system = _system(variant, channels)
    low_rank = np.array([[0.5, -1], [1, 0.25], [-0.5, 0]]), _waves(channels, 2, 1.0)[0]
    kinks = _waves(channels, _SPECTRA, 2.0) / 16 if features.has_kinks else None
    rhs = RightHandSide(x, not features.has_kinks, low_rank, kinks)
    expected = portable.solve(system, rhs)
    found = Solution(*(_blank(array, variant) for array in expected if array is not None))
    with trial.launcher() as launcher:
        launcher.solve(system, rhs, found)
    pairs: _Pairs = [(found.baselines, expected.baselines)]
    if found.moments is None or expected.moments is None:
        return pairs
    size = np.abs(np.asarray(expected.moments)).max()
    return [*pairs, (found.moments / size, expected.moments / size)]


def _try_reweight(trial: _Trial) -> _Pairs:
    variant, channels = trial.variant, trial.channels
    assert variant.features.rule is not None
    # The zigzag keeps residuals away from 0, where rounding would decide their weights.
    x = _waves(channels, _SPECTRA, 0.0) + (2.5 + np.sin(channels) / 2) * (-1) ** channels
    x[0, -1] = 1  # which stops at once
    system = _system(variant, channels)
    system.weights = np.where(channels % 50 // 2 == 7, -1.0, np.asarray(system.weights))
    pairs = list[tuple[object, object]]()
    # A steep rule magnifies the rounding of its residuals, so only the first solve is held closely.
    for max_iter, slack in (0, 1), (1, 4):
        loop = Reweighting(variant.features.rule, max_iter, 0.0, 0.3, k=4.0, keeps_weights=True)
        expected = portable.reweight(system, x, loop)
        for p in [loop.p, np.array([loop.p])] if max_iter else [loop.p]:
            found = Outcome(*(_blank(array, variant) for array in expected))
            with trial.launcher() as launcher:
                launcher.reweight(system, x, loop._replace(p=p), found)
            scaled = zip(found.present(), expected.present(), (slack, 1, 1, 16), strict=True)
            pairs += [(ours / size, theirs / size) for ours, theirs, size in scaled]
    return pairs


def _try_project(trial: _Trial) -> _Pairs:
    variant, channels = trial.variant, trial.channels
    x, scores = _waves(channels, 5, 0.0)[0], _waves(np.arange(2), 5, 1.0)[0]
    weights, is_finite = (channels != 9).astype(float), np.arange(5) != 1
    expected = scores[is_finite].T @ (x * weights)[is_finite]
    x[1, -1] = x[2, 9] = np.nan
    finite, sums = ~is_finite, _blank(np.stack([expected] * shares(trial.gpu, 5, 2)[0]), variant)
    with trial.launcher() as launcher:
        launcher.project(x, weights, scores, finite, sums)
    return [(finite, is_finite), (sums.sum(axis=0), expected)]


def _try_basis(trial: _Trial) -> _Pairs:
    rows = np.arange(trial.variant.threads + 9)
    a = _waves(rows, 4, 0.0)[0].T * [1, 64, 1, 0.25]
    a[:, 2] = 2 * a[:, 0]
    is_finite, is_usable = rows != 3, ~np.isin(rows, (3, 5))
    expected = np.concatenate([*map(np.asarray, orthonormalise(a * is_usable[:, None]))])
    a[5, 1] = np.inf
    marked, factors = _blank(a, trial.variant), _blank(expected, trial.variant)
    with trial.launcher() as launcher:
        launcher.basis(a, is_finite, marked, factors)
    kept = marked[is_usable] / 64, a[is_usable] / 64
    return [(factors, expected), kept, (np.isnan(marked).all(axis=1), ~is_usable)]


_PIECE_TASKS: dict[KernelName, tuple[Polynomial | Snip | Opening, ...]] = {
    "polynomial": (Polynomial(3, 9, 0.05), Polynomial(2, 2, 0.0, True, True, 0.5, True)),
    "snip": (Snip(), Snip(7, True, 2, 8)),
    "opening": (Opening(), Opening(7)),
}
_DEAD_END = 9
_PIECE_OPTIONS = FitOptions(breaks=(150,), omits_missing=True, sign=-1.0)


def _piece_inputs(count: int) -> PieceInputs:
    """In float32's numbers. The axis has a gap, and the first spectrum a dead end and a hole."""
    channels = np.arange(190)
    x = _waves(channels, count, 0.0)[0] ** 5 + np.sin(channels**2) / 16
    x = x.astype("f4").astype(float)
    x[0, :3], x[0, 40:44] = _DEAD_END, np.nan
    steps = np.where(channels == 70, 12, 1 + channels % 3 / 4)
    excluded, weights = channels[None] % 50 // 2 == 7, 1.25 + _waves(channels, count, 5.0)[0] / 4
    return PieceInputs(x, steps.cumsum(), excluded, weights, steps)


def _fitted(
    trial: _Trial, inputs: PieceInputs, task: PieceTask, options: FitOptions, blocks: int
) -> Outcome:
    """With that many blocks in global memory and a narrow axis, or else in shared memory."""
    (m, n), dtype = inputs.x.shape, trial.variant.features.dtype
    found = Outcome(np.full((m, n), np.nan, dtype), np.zeros(m, np.int32), np.zeros(m, bool))
    scratch = np.empty((blocks, pieces.room(task, n)), dtype) if blocks else None
    # As whole numbers, the bits of the axis reach the device in their own width.
    size = 4 if blocks else 8
    axis = (np.asarray(a, f"f{size}").view(f"i{size}") for a in (inputs.places, inputs.steps))
    inputs = inputs._replace(places=next(axis), steps=next(axis))
    with trial.launcher() as launcher:
        pieces.fit(launcher, inputs, task, options, found, scratch, size == 8)
    return found


def _try_pieces(trial: _Trial) -> _Pairs:
    inputs, pairs = _piece_inputs(_SPECTRA), list[tuple[object, object]]()
    for task, blocks in zip(_PIECE_TASKS[trial.variant.features.kernel], (0, 2), strict=True):
        expected = unpenalised.fit(OrderedSpectra(*inputs[:4]), [task], _PIECE_OPTIONS)
        found = _fitted(trial, inputs, task, _PIECE_OPTIONS, blocks)
        pairs += zip(found[1:3], expected[1:3], strict=True)
        pairs.append((found.baselines / _DEAD_END, expected.baselines / _DEAD_END))
    return pairs


def _try_automatic(trial: _Trial) -> _Pairs:
    version, inputs = trial.variant.features.version, _piece_inputs(1)
    inputs = inputs._replace(weights=None, network=network_weights.beside(inputs.x, version))
    x, _, excluded, _, steps, _ = inputs
    options = _PIECE_OPTIONS._replace(breaks=())
    expected = passes.baselines(x, excluded, steps, version, options, portable.solve)
    return [(_fitted(trial, inputs, Automatic(version), options, 0).baselines, expected)]


def _waves(channels: np.ndarray, count: int, phase: float) -> np.ndarray:
    """(1, count, n), with the wavelengths that the lams half remove, at either order."""
    rates = np.resize([0.24, 0.058, 0.47], count)[:, None]
    waves: np.ndarray = np.sin(rates * channels + phase + np.arange(count)[:, None])[None]
    return waves


def _system(variant: Variant, channels: np.ndarray) -> System:
    features, n = variant.features, channels.size
    count = 1 if features.kernel == "solve_shared" else _SPECTRA
    penalty = Penalty(features.order, np.reshape(_LAMS, (-1, 1, 1)))
    if features.is_uneven:
        penalty.flexibility = 1 + _waves(channels, count, 3.0) / 2
        penalty.steps = 1 + _waves(channels, 1, 4.0) / 4
    if features.has_breaks:
        penalty.breaks = (n // 3, n - 4 * variant.segment)
    return System(penalty, 1.25 + _waves(channels, count, 5.0) / 4)


def _blank(like: Array | None, variant: Variant) -> np.ndarray:
    """Filled so that whatever the kernel leaves alone shows."""
    expected = np.asarray(like)
    if expected.dtype.kind == "f":
        return np.full(expected.shape, np.nan, variant.features.dtype)
    return np.ascontiguousarray(~expected)


_TRIALS: dict[KernelName, Callable[[_Trial], _Pairs]] = {
    "solve": _try_solve,
    "solve_shared": _try_solve,
    "reweight": _try_reweight,
    "project": _try_project,
    "basis": _try_basis,
    **dict.fromkeys(_PIECE_TASKS, _try_pieces),
    "automatic": _try_automatic,
}
