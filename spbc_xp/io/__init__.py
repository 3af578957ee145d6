"""Reading spectra as instruments and spreadsheets write them."""

from ._read import read
from ._spectra import Spectra

__all__ = ["Spectra", "read"]
