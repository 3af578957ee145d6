"""The layer that also takes analytes."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Unpack, cast

import torch
from torch import Tensor

from .._base.arrays import is_torch, widened
from .._base.arrays.transfer import move_to
from .._base.docstrings import arguments_from
from .._base.frameworks import onnx_export
from .._base.protocols import Array, ArrayLike, ResultArray, TableLike
from .._inputs import checks
from .._inputs.analyte_units import check_for_float32
from .._inputs.analytes import encode, finite_beside
from .._inputs.arguments import Numbers, Options, SupervisedName
from .._inputs.batch import as_batch, as_floats
from .._inputs.labels import labels_of
from .._inputs.layout import layout_of
from .._mathematics.linalg import condensed
from .._methods.catalogue import BASELINES, baselines_with, parts_of
from .._methods.result import Fit
from .._methods.supervised.inputs import screened
from .._methods.supervised.model import Model, with_penalty
from ._layer import Choices, Layer
from ._unsupervised import BaselineCorrection


@arguments_from(BaselineCorrection)
class SupervisedCorrection(Layer):
    """Subtracts a supervised baseline, given spectra and their analytes.

    The output is x − z, where z is the baseline of `spbc_xp.spbcn` or `spbc_xp.spbci`, whose help
    has its equation and its source.

    Either call `fit` once on calibration data, which fixes W, or, for SPBCN, just train: each
    batch in training mode then joins the statistics that W comes from, as in batch
    normalisation. In eval mode nothing changes, and a sample's output does not depend on its
    batch. Gradients reach the spectra, the analytes and lam; W is a buffer.

    Args:
        method: "spbcn" or "spbci".
        lam: How stiff the baseline is: one value, or a list, which adds an axis.
        learn_lam: Make `log_lam` a parameter. SPBCN only: SPBCI's W and G hold for one lam.
        learn_stiffness: Learn a smooth profile that multiplies lam along the spectrum, with 8
            knots or as many as you give here. SPBCN only.
        **options: Further arguments of the method, such as `positions` and `breaks`.

    Examples:
        >>> import spbc_xp as sx
        >>> import torch
        >>> data = sx.datasets.simulate(40)
        >>> X, a = torch.tensor(data.spectra), torch.tensor(data.analytes["a"])
        >>> layer = sx.nn.SupervisedCorrection("spbcn", lam=1e4).fit(X[:32], a[:32])
        >>> layer(X[32:], a[32:]).shape
        torch.Size([8, 700])
    """

    _STATE = ("coefficients", "gains", "condensed_spectra", "condensed_analytes")
    coefficients: Tensor
    gains: Tensor
    condensed_spectra: Tensor
    condensed_analytes: Tensor

    def __init__(
        self,
        method: SupervisedName = "spbcn",
        *,
        lam: Numbers | None = None,
        learn_lam: bool = False,
        learn_stiffness: bool | int = False,
        fold: bool = False,
        with_baseline: bool = False,
        **options: Unpack[Options],
    ) -> None:
        checks.one_of("method", method, baselines_with(lambda m: m.supervised))
        if parts_of(method).has_gains and (learn_lam or learn_stiffness):
            raise _needs_spbcn("learn_lam" if learn_lam else "learn_stiffness")
        if options.get("nan_policy", "raise") != "raise":
            raise ValueError("nan_policy cannot vary a layer's channels: pass exclude instead")
        choices = Choices(learn_lam, learn_stiffness, False, fold, with_baseline)
        super().__init__(method, lam, choices, dict(options))
        self._default_order = BASELINES[method].defaults["diff_order"]
        for name in self._STATE:
            self.register_buffer(name, torch.empty(0))

    def fit(self, X: ArrayLike, analytes: TableLike) -> SupervisedCorrection:
        """Fit on calibration data, and stop accumulating. Returns the layer.

        Args:
            X: Spectra, along the last axis. If they come with an axis, the layer keeps it.
            analytes: A value or a row of values for each spectrum.
        """
        if self._axis is None and (positions := labels_of(X).positions(None)) is not None:
            self._add_options({"positions": positions})
        self._update(*self._as_rows(X, analytes))
        self.condensed_spectra = self.log_lam.new_empty(0)
        self.condensed_analytes = self.log_lam.new_empty(0)
        return self

    def forward(self, X: Tensor, analytes: Tensor, lam: Numbers | None = None) -> Tensor:
        """Correct the spectra.

        Args:
            X: Spectra, along the last axis.
            analytes: A value or a row of values for each spectrum.
            lam: For SPBCN, takes the place of the layer's own, as in `BaselineCorrection.forward`.
        """
        has_gains = parts_of(self.method).has_gains
        if lam is not None and has_gains:
            raise _needs_spbcn("lam for each sample")
        fitted, accumulating = self.coefficients.numel() > 0, self.condensed_spectra.numel() > 0
        if self.training and not has_gains and (accumulating or not fitted):
            onnx_export.refuse(X, "A layer that is still learning W", "call .eval() first")
            self._accumulate(*self._as_rows(X, analytes))
        elif not fitted:
            raise RuntimeError("this layer is not fitted: call .fit(X, analytes) first")
        engine = {key: self._options[key] for key in ("engine", "workers") if key in self._options}

        def run(lam: Tensor | float | None, stiffness: Tensor | None) -> Fit:
            model = self._model(X, lam, stiffness)
            if not (has_gains and is_torch(X)):
                return model.apply(X, analytes, **engine)
            # X W − A cancels, so in float32 each runtime would give its own result.
            x = as_floats(X)
            fit = model.apply(widened(x), analytes, **engine)
            z = move_to(fit.baseline, x)
            return replace(fit, baseline=cast(ResultArray, z), _spectra=cast(ResultArray, x))

        return self._output(X, lam, run)

    def _model(self, X: Tensor, lam: Tensor | float | None, stiffness: Tensor | None) -> Model:
        order = self._options.get("diff_order") or self._default_order
        p = self.coefficients.shape[-1]
        gains = self.gains if parts_of(self.method).has_gains else None
        method, numeric = cast(SupervisedName, self.method), ((None, None),) * p
        own_lam, w = cast(ResultArray, lam), cast(ResultArray, self.coefficients)
        model = Model(method, order, own_lam, w, gains, self.exclude, numeric)
        batch = as_batch(X, -1, order)
        positions = self._layout(batch.rows)
        layout = layout_of(batch.rows, order, positions, self._options.get("breaks"))
        return with_penalty(model, layout, batch.stiffness(stiffness))

    def _as_rows(self, X: ArrayLike, analytes: TableLike) -> tuple[Tensor, Tensor, Array | None]:
        """Also the flag of `check_for_float32`."""
        batch = as_batch(X, -1, 1)
        batch.refuse_non_finite(
            batch.excluded(self.exclude, "raise"),
            "Drop or mend that spectrum, or exclude the channel.",
        )
        like = self.lam.detach()
        x = cast(Tensor, move_to(batch.rows, like)).detach()
        table, encoding = encode(analytes, batch._replace(rows=x))
        is_lost = check_for_float32(x, table)
        if any(levels for _, levels in encoding):
            raise TypeError("analytes must be numbers in a layer: one-hot encode categories first")
        a = cast(Tensor, finite_beside(table, x)).detach()
        return x if self.exclude is None else x.masked_fill(self.exclude, 0), a, is_lost

    def _accumulate(self, x: Tensor, a: Tensor, is_lost: Array | None) -> None:
        # A bad row that could not be refused must not spoil the statistics for good.
        x, a = cast(tuple[Tensor, Tensor], screened(x, a, None)[:2])
        if self.condensed_spectra.numel() > 0:
            x, a = torch.cat([self.condensed_spectra, x]), torch.cat([self.condensed_analytes, a])
        rows = cast(tuple[Tensor, Tensor], condensed(x, a))
        self.condensed_spectra, self.condensed_analytes = rows
        self._update(self.condensed_spectra, self.condensed_analytes, is_lost)

    def _update(self, x: Tensor, a: Tensor, is_lost: Array | None) -> None:
        tensors = {"lam": self.lam.detach(), "exclude": self.exclude, "stiffness": self.stiffness}
        positions = self._layout(x)
        function = BASELINES[self.method].function
        model = function(x, a, **tensors, positions=positions, **self._options).model
        self.coefficients = cast(Tensor, model.coefficients)
        if is_lost is not None:
            self.coefficients = self.coefficients.masked_fill(cast(Tensor, is_lost), torch.nan)
        if model._gains is not None:
            self.gains = cast(Tensor, model._gains)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        state, prefix = args[:2]
        # These buffers take their shapes from the data, which a new layer has not seen.
        for name in self._STATE:
            if prefix + name in state:
                setattr(self, name, self.log_lam.new_empty(state[prefix + name].shape))
        super()._load_from_state_dict(*args, **kwargs)


def _needs_spbcn(what: str) -> ValueError:
    return ValueError(f'{what} needs method="spbcn": a fitted spbci holds for one penalty')
