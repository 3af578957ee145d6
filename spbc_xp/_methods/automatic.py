"""The baseline that needs no settings."""

from __future__ import annotations

from .._base.arrays import namespace
from .._base.arrays.devices import on_their_device
from .._base.docstrings import arguments_from
from .._base.messages import OptionError, argument
from .._base.protocols import ArrayLike
from .._inputs import checks
from .._inputs.arguments import Breaks, ChannelArguments, EngineChoice, NanPolicy, Peaks
from .._mathematics.auto import weights
from .._mathematics.auto.formulas import PASSES
from .._mathematics.problem import Outcome
from .._mathematics.unpenalised import LEAST_CHANNELS, Automatic
from . import diagnosis
from .auto_batches import AutoTask, baselines
from .catalogue import Method, register
from .eilers import eilers
from .result import Fit, as_fit
from .unpenalised import checked, refuse_onnx


@arguments_from(eilers)
@on_their_device
def auto(
    X: ArrayLike,
    *,
    peaks: Peaks = "auto",
    positions: ArrayLike | None = None,
    breaks: Breaks | None = None,
    axis: int = -1,
    exclude: ArrayLike | None = None,
    nan_policy: NanPolicy = "raise",
    engine: EngineChoice = "auto",
    workers: int | None = None,
    version: int = weights.NEWEST,
) -> Fit:
    """The baseline with no settings: a small neural network steers a penalised fit.

    In each of three passes, the baseline z minimises

        Σ h (x − b − z)² + Σ s (D z)²

    where D takes second differences. The network looks at the last residual, and says for each
    place how far to trust it (h), how stiff the baseline is (s), and how far overlapping bands lift
    it (b). Each spectrum is fitted by itself. The network was trained on simulations alone. It is
    not meant for near-infrared spectra, which have no channel on the baseline: use `calibrate`.

    Source: this library. The fit is that of Eilers, Analytical Chemistry 75 (2003) 3631.

    Args:
        peaks: "up", or "down" for transmittance and reflectance. They stay negative once corrected.
            "auto" is "up", unless X comes with one of those units.
        version: Of the network's weights. The default is the newest. Whatever you save names its
            version, and so keeps its results when better weights come.

    Examples:
        >>> import spbc_xp as sx
        >>> X = sx.datasets.simulate().spectra
        >>> fit = sx.auto(X)
        >>> fit.corrected.shape
        (100, 700)
    """
    if checks.whole_number("version", version, 1) > weights.NEWEST:
        raise OptionError(
            argument("version"),
            f" is {version}, but the newest weights of auto here are version {weights.NEWEST}: "
            "upgrade spbc_xp",
        )
    refuse_onnx(X, "auto")
    execution = checks.execution(engine, workers)
    channels = ChannelArguments(axis, exclude, nan_policy, None, peaks)
    given = checked(X, checks.MinChannels(LEAST_CHANNELS, "auto"), positions, breaks, channels)
    x, _, excluded, _ = given.spectra
    z = baselines(x, excluded, given.layout.steps, AutoTask(given.options, execution, int(version)))
    xp, z = namespace(z), given.layout.as_given(z)[None, ...]
    is_finite = diagnosis.are_finite(given.layout, z)
    found = Outcome(z, PASSES * xp.ones_like(is_finite, dtype=xp.int32), is_finite)
    given.explain("auto", found)
    return as_fit(given.batch, None, (), found)


_NEWEST = Automatic(weights.NEWEST)
register(Method(auto, "automatic baseline", is_baseline=True, pinned=("version",), task=_NEWEST))
