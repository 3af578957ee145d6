"""Baseline correction as PyTorch layers. The channel axis is the last."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self, Unpack, cast

from ._base.arrays import has_float64
from ._base.messages import require
from ._base.protocols import ArrayLike, ResultArray, TableLike
from ._base.pytrees import register_with_torch
from ._base.transfer import move_to
from ._methods import checks
from ._methods.analytes import encode, finite_beside
from ._methods.arguments import Numbers, Options, SupervisedName, UnsupervisedName
from ._methods.batch import as_batch
from ._methods.catalogue import METHODS, SUPERVISED, UNSUPERVISED, check_options, defaults, swept
from ._methods.layout import layout_of
from ._methods.linalg import condensed
from ._methods.model import Model, with_penalty
from ._methods.result import Fit
from ._methods.screening import screened
from ._methods.supervision import shared_stiffness
from ._methods.units import check_for_float32

if TYPE_CHECKING:
    import torch
else:
    torch = require("torch", "torch")
    # Loading an exported program needs the operators and the results to be registered.
    from ._derivatives import torch_ops  # noqa: F401

    register_with_torch(Fit)
    register_with_torch(Model)

__all__ = ["BaselineCorrection", "SupervisedCorrection"]

_TENSORS = ("exclude", "weights", "stiffness")


class _Layer(torch.nn.Module):
    log_lam: torch.Tensor
    exclude: torch.Tensor | None
    weights: torch.Tensor | None
    stiffness: torch.Tensor | None
    _has_lam = True  # for layers that were pickled when all had one

    def __init__(
        self, method: str, lam: Numbers | None, learn_lam: bool, options: dict[str, Any]
    ) -> None:
        super().__init__()
        check_options(method, options)
        if "axis" in options:
            raise TypeError("axis is not an option of a layer: put the channels last")
        lam = defaults(method).get("lam") if lam is None else lam
        self._has_lam, self._sweeps = lam is not None, False
        if lam is not None:
            check_options(method, {"lam": lam})
            self._keep_lam(lam, learn_lam)
        elif learn_lam:
            raise ValueError(f"learn_lam needs a lam, and {method} has none here: leave it out")
        if (key := swept(method)) != "lam" and options.get(key) is not None:
            values, shape = checks.whole_numbers(key, options[key], 0)
            if len(shape) > 1:
                raise ValueError(f"{key} has shape {shape}: give one value or a flat list")
            options[key], self._sweeps = values if shape else values[0], bool(shape)
        for name in _TENSORS:
            if (given := options.pop(name, None)) is None:
                setattr(self, name, None)  # torch.export miscounts buffers that are None
            else:
                self.register_buffer(name, torch.asarray(given, copy=True))
        self.method, self._options = method, options

    def _keep_lam(self, lam: Numbers, learn_lam: bool) -> None:
        flat, shape = checks.lam_values(lam, torch.ones(1, 1, dtype=torch.float64), positive=True)
        if len(shape) > 1:
            raise ValueError(f"lam has shape {shape}: give one value or a flat list")
        log_lam = (
            cast(torch.Tensor, flat).detach().log().reshape(shape).to(torch.get_default_dtype())
        )
        if learn_lam:
            self.log_lam = torch.nn.Parameter(log_lam)
        else:
            self.register_buffer("log_lam", log_lam)

    @property
    def lam(self) -> torch.Tensor:
        """The current penalty or penalties."""
        return self.log_lam.to(torch.promote_types(self.log_lam.dtype, torch.float32)).exp()

    def _as_channels(self, fit: Fit) -> torch.Tensor:
        is_sweep = self.log_lam.ndim if self._has_lam else self._sweeps
        corrected = cast(torch.Tensor, fit.corrected)
        return corrected.movedim(0, -2) if is_sweep else corrected

    def _apply(self, fn: Callable[[torch.Tensor], torch.Tensor], recurse: bool = True) -> Self:
        """torch moves a module through this. MPS would refuse a buffer from NumPy's float64."""

        def convert(tensor: torch.Tensor) -> torch.Tensor:
            is_too_wide = tensor.dtype == torch.float64 and not has_float64(
                fn(tensor.new_empty(0, dtype=torch.float32))
            )
            return fn(tensor.float() if is_too_wide else tensor)

        super()._apply(convert, recurse)  # type: ignore[no-untyped-call]
        return self

    def extra_repr(self) -> str:
        settings = (
            {"learn_lam": isinstance(self.log_lam, torch.nn.Parameter)} if self._has_lam else {}
        )
        settings |= self._options
        return ", ".join([repr(self.method), *(f"{k}={v!r}" for k, v in settings.items())])


class BaselineCorrection(_Layer):
    """Subtracts an unsupervised baseline: (batch, n) to (batch, n).

    With a list of lam values, orders or windows, the output is (batch, values, n), ready for a
    `Conv1d`.

    Args:
        method: The name of any unsupervised method, such as "arpls", "modpoly" or "snip".
        lam: One value or a list. The default is the method's.
        learn_lam: Make `log_lam` a parameter instead of a buffer.
        **options: Further arguments of the method.
    """

    def __init__(
        self,
        method: UnsupervisedName = "asls",
        *,
        lam: Numbers | None = None,
        learn_lam: bool = False,
        **options: Unpack[Options],
    ) -> None:
        checks.one_of("method", method, UNSUPERVISED)
        super().__init__(method, lam, learn_lam, dict(options))

    def forward(self, X: torch.Tensor) -> torch.Tensor:
        tensors = {
            name: getattr(self, name) for name in _TENSORS if getattr(self, name) is not None
        }
        if self._has_lam:
            tensors["lam"] = self.lam
        return self._as_channels(METHODS[self.method](X, **tensors, **self._options))


class SupervisedCorrection(_Layer):
    """Subtracts a supervised baseline, given spectra and their analytes.

    Either call `fit` once on calibration data, which fixes W, or, for SPBCN, just train: each
    batch in training mode then joins the statistics that W comes from, as in batch
    normalisation. In eval mode nothing changes, and a sample's output does not depend on its
    batch. Gradients reach the spectra, the analytes and lam; W is a buffer.

    Args:
        method: "spbcn" or "spbci".
        lam: One value, or a list, which adds an axis before the channels.
        learn_lam: Make `log_lam` a parameter. SPBCN only: SPBCI's W and G hold for one lam.
        **options: Further arguments of the method.
    """

    _STATE = ("coefficients", "gains", "condensed_spectra", "condensed_analytes")
    coefficients: torch.Tensor
    gains: torch.Tensor
    condensed_spectra: torch.Tensor
    condensed_analytes: torch.Tensor

    def __init__(
        self,
        method: SupervisedName = "spbcn",
        *,
        lam: Numbers | None = None,
        learn_lam: bool = False,
        **options: Unpack[Options],
    ) -> None:
        checks.one_of("method", method, SUPERVISED)
        if learn_lam and method == "spbci":
            raise ValueError('learn_lam needs method="spbcn": a fitted spbci holds for one lam')
        if options.get("nan_policy", "raise") != "raise":
            raise ValueError("nan_policy cannot vary a layer's channels: pass exclude instead")
        options.setdefault("diff_order", defaults(method)["diff_order"])
        super().__init__(method, lam, learn_lam, dict(options))
        for name in self._STATE:
            self.register_buffer(name, torch.empty(0))

    def fit(self, X: ArrayLike, analytes: TableLike) -> SupervisedCorrection:
        """Fit on calibration data, and stop accumulating. Returns the layer."""
        self._update(*self._as_rows(X, analytes))
        self.condensed_spectra = self.log_lam.new_empty(0)
        self.condensed_analytes = self.log_lam.new_empty(0)
        return self

    def forward(self, X: torch.Tensor, analytes: torch.Tensor) -> torch.Tensor:
        fitted, accumulating = self.coefficients.numel() > 0, self.condensed_spectra.numel() > 0
        if self.training and self.method == "spbcn" and (accumulating or not fitted):
            self._accumulate(*self._as_rows(X, analytes))
        elif not fitted:
            raise RuntimeError("this layer is not fitted: call .fit(X, analytes) first")
        engine = {key: self._options[key] for key in ("engine", "workers") if key in self._options}
        return self._as_channels(self._model().apply(X, analytes, **engine))

    def _model(self) -> Model:
        order, (n, p) = self._options["diff_order"], self.coefficients.shape[-2:]
        gains = self.gains if self.method == "spbci" else None
        method, numeric = cast(SupervisedName, self.method), ((None, None),) * p
        lam, w = cast(ResultArray, self.lam), cast(ResultArray, self.coefficients)
        model = Model(method, order, lam, w, gains, self.exclude, numeric)
        batch = as_batch(self.coefficients.new_empty((1, n)), -1, order)
        positions, breaks = self._options.get("positions"), self._options.get("breaks")
        layout = layout_of(batch.rows, order, positions, breaks)
        return with_penalty(model, layout, shared_stiffness(batch, self.stiffness))

    def _as_rows(self, X: ArrayLike, analytes: TableLike) -> tuple[torch.Tensor, torch.Tensor]:
        batch = as_batch(X, -1, 1)
        batch.refuse_non_finite(
            batch.excluded(self.exclude, "raise"),
            "Drop or mend that spectrum, or exclude the channel.",
        )
        like = self.lam.detach()
        x = cast(torch.Tensor, move_to(batch.rows, like)).detach()
        table, encoding = encode(analytes, batch._replace(rows=x))
        check_for_float32(x, table)
        if any(levels for _, levels in encoding):
            raise TypeError("analytes must be numbers in a layer: one-hot encode categories first")
        a = cast(torch.Tensor, finite_beside(table, x)).detach()
        return x if self.exclude is None else x.masked_fill(self.exclude, 0), a

    def _accumulate(self, x: torch.Tensor, a: torch.Tensor) -> None:
        # A bad row that could not be refused must not spoil the statistics for good.
        x, a = cast(tuple[torch.Tensor, torch.Tensor], screened(x, a, None)[:2])
        if self.condensed_spectra.numel() > 0:
            x, a = torch.cat([self.condensed_spectra, x]), torch.cat([self.condensed_analytes, a])
        rows = cast(tuple[torch.Tensor, torch.Tensor], condensed(x, a))
        self.condensed_spectra, self.condensed_analytes = rows
        self._update(self.condensed_spectra, self.condensed_analytes)

    def _update(self, x: torch.Tensor, a: torch.Tensor) -> None:
        tensors = {"lam": self.lam.detach(), "exclude": self.exclude, "stiffness": self.stiffness}
        model = METHODS[self.method](x, a, **tensors, **self._options).model
        assert model is not None
        self.coefficients = cast(torch.Tensor, model.coefficients)
        if model._gains is not None:
            self.gains = cast(torch.Tensor, model._gains)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        state, prefix = args[:2]
        # These buffers take their shapes from the data, which a new layer has not seen.
        for name in self._STATE:
            if prefix + name in state:
                setattr(self, name, self.log_lam.new_empty(state[prefix + name].shape))
        super()._load_from_state_dict(*args, **kwargs)
