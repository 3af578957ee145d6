"""Baseline correction as PyTorch layers. The channel axis is the last."""

from .._base.messages import require as _require
from .._pickles import publish as _publish

_require("torch", "torch")

from ._supervised import SupervisedCorrection  # noqa: E402
from ._unsupervised import BaselineCorrection  # noqa: E402

__all__ = ["BaselineCorrection", "SupervisedCorrection"]
_publish(__name__)
