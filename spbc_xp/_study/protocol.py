"""Running one treatment of the spectra through every split."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._base.arrays import namespace, reshaped, to_numpy
from .._base.loops import compiled
from .._base.memory import values_at_once
from .._base.protocols import Array
from .._base.transfer import move_to
from .._methods import checks, spbci
from .._methods.arguments import ChannelArguments, PenaltyArguments
from .._methods.catalogue import METHODS, UNPENALISED, UNSUPERVISED, defaults, swept
from .._methods.layout import Layout
from . import controls, metrics, pls
from .estimate import filled
from .splits import CALIBRATION, TUNING, VALIDATION

CONTROLS = ("none", "savgol", "emsc", "covariate")
SCHEMES = ("spbcn-full", "spbcn-partial", "spbci-full", "spbci-partial")


@dataclass
class Protocol:
    x: Array
    y: Array
    a: Array | None
    parts: np.ndarray  # (splits, m), on the host
    groups: np.ndarray
    lam: list[float]
    max_components: int
    seed: int
    savgol: tuple[int, int, int]
    options: dict[str, dict[str, Any]]
    layout: Layout = field(default_factory=Layout)

    def sweep(self, method: str) -> tuple[str, list[float]]:
        """The argument that a method's scores run over, and its values. NaN stands for none."""
        if method not in UNPENALISED:
            return "lam", [np.nan] if method in CONTROLS else self.lam
        given = (defaults(method) | self.options[method])[key := swept(method)]
        return key, [np.nan] if given is None else to_numpy(given).ravel().tolist()

    def scores(self, method: str, order: int | None, advance: Callable[[int], None]) -> np.ndarray:
        """(settings, splits, 4) on the host. `advance` hears of each batch of splits."""
        x, a = self.x, self.a
        if method == "none":
            return self._same_for_all_splits(x[None, ...], advance)
        if method == "savgol":
            return self._same_for_all_splits(
                controls.savgol(x, self.layout, *self.savgol)[None, ...], advance
            )
        if method == "emsc":
            return self._by_split(
                lambda s: controls.emsc(x, self.layout, self._calibration[s, :])[None, ...], advance
            )
        if method == "covariate":
            assert a is not None
            return self._by_split(
                lambda s: controls.covariate(x, a, self._calibration[s, :])[None, ...], advance
            )
        if method in UNPENALISED:
            corrected = METHODS[method](x, **self.options[method]).corrected
            return self._same_for_all_splits(reshaped(corrected, (-1, *x.shape)), advance)
        name, _, scheme = method.partition("-")
        options = self.options.get(name, {})
        assert order is not None
        few = a is not None and a.shape[1] <= order * (1 + len(self.layout.breaks))
        idle = name == "spbci" and not options.get("shrink") and few
        lam = self.lam[:1] if idle else self.lam
        options = defaults(name) | options | {"lam": lam, "diff_order": order}
        correct = functools.partial(METHODS[name], x, **options)
        if scheme == "partial":
            refit = _spbci(x, self.estimates[0], options).fit if name == "spbci" else correct
            found = self._by_split(lambda s: refit(self.estimates[s]).corrected, advance)
        else:
            fit = correct() if name in UNSUPERVISED else correct(a)
            found = self._same_for_all_splits(fit.corrected, advance)
        return np.broadcast_to(found, (len(self.lam), *found.shape[1:]))

    @functools.cached_property
    def estimates(self) -> list[Array]:
        """For each split, the analytes with every row outside the calibration set estimated."""
        assert self.a is not None
        xp, x, tables = namespace(self.x), pls.compressed(self.x), []
        for split, parts in enumerate(self.parts):
            rng, known = np.random.default_rng([self.seed, split, 1]), parts == CALIBRATION
            settings = known, self.groups, self.max_components, rng
            columns = [filled(x, self.a[:, j], *settings) for j in range(self.a.shape[1])]
            tables.append(xp.stack(columns, axis=1))
        return tables

    @functools.cached_property
    def _flags(self) -> list[Array]:
        flags = (self.parts == part for part in (CALIBRATION, TUNING, VALIDATION))
        return [move_to(rows, self.x, namespace(self.x).bool) for rows in flags]

    @property
    def _values_at_once(self) -> int:
        return values_at_once(pls.VALUES_AT_ONCE, self.x)

    @property
    def _calibration(self) -> Array:
        return self._flags[0]

    def _score(self, x: Array, calibration: Array, tuning: Array, validation: Array) -> np.ndarray:
        rows = int((self.parts == CALIBRATION).sum(axis=1).min())
        components = min(self.max_components, rows - 1, x.shape[-1])
        predicted = pls.predictions(x, self.y, calibration, components)
        return to_numpy(compiled(metrics.score, x)(predicted, self.y, tuning, validation))

    def _same_for_all_splits(self, x: Array, advance: Callable[[int], None]) -> np.ndarray:
        x, found = pls.compressed(x), []
        splits, m = self.parts.shape
        step = max(1, self._values_at_once // (x.shape[0] * m * self.max_components))
        for first in range(0, splits, step):
            last = min(first + step, splits)
            found.append(self._score(x, *(flags[None, first:last, :] for flags in self._flags)))
            advance(last - first)
        return np.concatenate(found, axis=1)

    def _by_split(
        self, treat: Callable[[int], Array], advance: Callable[[int], None]
    ) -> np.ndarray:
        xp, found, waiting = namespace(self.x), [], []
        splits, m = self.parts.shape
        for split in range(splits):
            waiting.append(treat(split))
            lams, _, n = waiting[0].shape
            if split == splits - 1 or (len(waiting) + 1) * lams * m * n > self._values_at_once:
                rows = slice(split + 1 - len(waiting), split + 1)
                flags = (xp.tile(flags[rows, None, :], (lams, 1, 1)) for flags in self._flags)
                x = xp.reshape(xp.stack(waiting, axis=1), (-1, m, n))
                found.append(self._score(x, *flags).reshape(lams, len(waiting), 4))
                advance(len(waiting))
                waiting = []
        return np.concatenate(found, axis=1)


def _spbci(x: Array, a: Array, options: dict[str, Any]) -> spbci.Spbci:
    """`options` has every keyword argument of the method."""
    settings = spbci.Settings(*(options[name] for name in spbci.Settings._fields))
    penalty = PenaltyArguments(*(options[name] for name in PenaltyArguments._fields))
    channels = ChannelArguments(options["axis"], options["exclude"], options["nan_policy"])
    execution = checks.execution(options["engine"], options["workers"])
    return spbci.Spbci(x, a, settings, penalty, channels, execution)
