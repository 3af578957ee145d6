"""Telling which path a method takes."""

from __future__ import annotations

from .._base.arrays import (
    device,
    is_jax,
    is_numpy,
    is_traced,
    may_be_differentiated,
    namespace,
    widened,
)
from .._base.arrays.devices import on_their_device
from .._base.docstrings import arguments_from
from .._base.protocols import ArrayLike
from .._engines import choice
from .._inputs import checks
from .._inputs.arguments import EngineChoice, SupervisedName, UnsupervisedName
from .._inputs.batch import as_floats, in_working_precision
from .._mathematics.auto.formulas import POINTS
from .._mathematics.problem import Penalty, Reweighting, RightHandSide, System
from .._mathematics.unpenalised import Automatic
from .catalogue import BASELINES
from .eilers import eilers


@arguments_from(eilers)
@on_their_device
def which_engine(
    X: ArrayLike,
    *,
    engine: EngineChoice = "auto",
    method: UnsupervisedName | SupervisedName = "eilers",
    axis: int = -1,
) -> str:
    """The path that a method's solves take for X: "numba", "cuda" or "portable".

    The polynomials, `snip`, `mor` and `rubberband` take the portable path under a gradient, and
    `rubberband` on any GPU. Otherwise, on a GPU it depends on the dtype and the number of channels,
    and on the kernel passing its check, which this runs. A JAX tracer has no device yet, so for one
    this answers for JAX's default backend.

    Args:
        method: The method whose kernel is checked. The matrix products of `spbcn` and `spbci` are
            the array library's, and `spbci` solves along the spectrum only with `shrink`.

    Examples:
        >>> import spbc_xp as sx
        >>> X = sx.datasets.simulate().spectra
        >>> sx.which_engine(X, method="arpls")
        'numba'
    """
    checks.one_of("method", method, BASELINES)
    execution, given = checks.execution(engine, None), checks.as_array("X", X)
    xp, shape = namespace(given), tuple(given.shape) or (1,)
    n = shape[checks.channel_axis(axis, len(shape))]
    place = device(given)
    if is_jax(given) and not is_traced(given):
        place = next(iter(given.devices()))
    # NumPy may hold objects, and its dtype has no say.
    dtype = xp.float64 if is_numpy(given) else given.dtype
    like = xp.empty((1, 1, max(n, 1)), dtype=dtype, device=place)
    x = in_working_precision(as_floats(like))
    record = BASELINES[method]
    is_recorded = may_be_differentiated(given)
    if record.task is not None:
        if (is_jax(given) or not is_recorded) and choice.has_gpu_kernel(x, record.task, execution):
            return "cuda"
        if not isinstance(record.task, Automatic):
            return "portable" if is_recorded else choice.unpenalised_name(x, record.task, execution)
        x = widened(xp.empty((1, 1, POINTS), dtype=x.dtype, device=place))
    system = System(Penalty(record.defaults.get("diff_order", 2), x[..., :1]))
    task = Reweighting(record.rule, 1, 0.0) if record.rule else RightHandSide(x)
    return choice.name(system, x, task, execution)
