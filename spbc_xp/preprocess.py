"""Scaling, smoothing and scatter correction. Each function returns an array shaped like X.

They run in the library, and on the device, of X, and can be differentiated and compiled. No
spectrum influences another. `spbc_xp.sklearn` has a transformer for each.
"""

from ._methods.savgol import savgol
from ._methods.scatter import emsc, msc, normalize, snv
from ._pickles import publish as _publish

__all__ = ["emsc", "msc", "normalize", "savgol", "snv"]
_publish(__name__)
