"""An estimator's help, from that of the function that it runs."""

from __future__ import annotations

import re
from collections.abc import Callable

from .._base.docstrings import Docstring, Documented, parameters_of

_SWEEP = re.compile(r"\s+A\s+list\s+gives\s+a\s+sweep\.")
_EXAMPLE = """Examples:
    >>> import spbc_xp as sx
    >>> X = sx.datasets.simulate(shape="polynomial").spectra
    >>> sx.sklearn.{name}().fit(X[:80]).transform(X[80:]).shape
    (20, 700)
"""


def described_by(function: Callable[..., object]) -> Callable[[Documented], Documented]:
    """Add the function's equation, source and arguments, and an example if there is none."""

    def complete(estimator: Documented) -> Documented:
        own = Docstring.parse(estimator.__doc__)
        original = Docstring.parse(
            _SWEEP.sub("", function.__doc__ or "").replace("`fit.lam`", "`lam_`")
        )
        whole = own.listing(parameters_of(estimator), [original])._replace(
            text=f"{own.text}\n\n{original.text}",
            later_sections=own.later_sections or _EXAMPLE.format(name=estimator.__name__),
        )
        estimator.__doc__ = str(whole)
        return estimator

    return complete
