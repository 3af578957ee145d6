"""Every method, lazily, on Dask arrays and xarray DataArrays with NumPy or CuPy chunks.

The functions take the arguments of their namesakes in `spbc_xp`, and return a `Fit` whose arrays
are lazy. For a DataArray, `dim` names the channel dimension, `analytes` and `positions` may name
coordinates, and the results keep the coordinates; a sweep adds a dimension named after its
argument, such as "lam". `lam="auto"` is settled at once, on up to 256 spectra spread through X.
"""

from .._base.messages import require as _require

_require("dask.array", "dask")

from . import _functions  # noqa: E402
from ._supervised import LazyModel, apply  # noqa: E402

__all__ = [
    "LazyModel",
    "airpls",
    "apply",
    "arpls",
    "asls",
    "aspls",
    "eilers",
    "iarpls",
    "imodpoly",
    "lsrpls",
    "modpoly",
    "mor",
    "poly",
    "psalsa",
    "rubberband",
    "snip",
    "spbci",
    "spbcn",
]

eilers = _functions.unsupervised_method("eilers")
asls = _functions.unsupervised_method("asls")
airpls = _functions.unsupervised_method("airpls")
arpls = _functions.unsupervised_method("arpls")
iarpls = _functions.unsupervised_method("iarpls")
lsrpls = _functions.unsupervised_method("lsrpls")
psalsa = _functions.unsupervised_method("psalsa")
aspls = _functions.unsupervised_method("aspls")
poly = _functions.unsupervised_method("poly")
modpoly = _functions.unsupervised_method("modpoly")
imodpoly = _functions.unsupervised_method("imodpoly")
snip = _functions.unsupervised_method("snip")
rubberband = _functions.unsupervised_method("rubberband")
mor = _functions.unsupervised_method("mor")
spbcn = _functions.supervised_method("spbcn")
spbci = _functions.supervised_method("spbci")
