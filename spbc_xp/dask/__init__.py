"""Every method, lazily, on Dask arrays and xarray DataArrays with NumPy or CuPy chunks.

The functions take the arguments of their namesakes in `spbc_xp`, and return a `Fit` whose arrays
are lazy. For a DataArray, `dim` names the channel dimension, `analytes` and `positions` may name
coordinates, and the results keep the coordinates; a sweep adds a dimension named after its
argument, such as "lam". `lam="auto"` is settled at once, on up to 256 spectra spread through X.
"""

from .._base.messages import require as _require
from .._methods.catalogue import BASELINES as _BASELINES
from .._pickles import publish as _publish

_require("dask.array", "dask")

from ._functions import SupervisedFunction, UnsupervisedFunction, lazy_function  # noqa: E402
from ._supervised import LazyModel, apply  # noqa: E402

__all__ = ["LazyModel", "apply"]
__all__ += sorted(_BASELINES)
globals().update({name: lazy_function(method) for name, method in _BASELINES.items()})
_publish(__name__)

# For type checkers.
auto: UnsupervisedFunction
eilers: UnsupervisedFunction
asls: UnsupervisedFunction
airpls: UnsupervisedFunction
arpls: UnsupervisedFunction
iarpls: UnsupervisedFunction
lsrpls: UnsupervisedFunction
psalsa: UnsupervisedFunction
aspls: UnsupervisedFunction
poly: UnsupervisedFunction
modpoly: UnsupervisedFunction
imodpoly: UnsupervisedFunction
snip: UnsupervisedFunction
rubberband: UnsupervisedFunction
mor: UnsupervisedFunction
spbcn: SupervisedFunction
spbci: SupervisedFunction
