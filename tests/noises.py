"""From independent noise, (m, n), to that which instruments give."""

import scipy.ndimage
import scipy.signal

NOISES = {
    "white": lambda e: e,
    "interpolated": lambda e: scipy.ndimage.zoom(e, (1, 2.5), order=1)[:, : e.shape[1]],
    "smoothed": lambda e: scipy.signal.savgol_filter(e, 9, 2),
    "blurred": lambda e: scipy.ndimage.gaussian_filter1d(e, 2),
    "lagging": lambda e: scipy.signal.lfilter([1], [1, -0.7], e),
}
