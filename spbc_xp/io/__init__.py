"""Reading spectra as instruments and spreadsheets write them, and writing them back."""

from .._pickles import publish as _publish
from ._read import read
from ._spectra import Spectra
from ._write import write

__all__ = ["Spectra", "read", "write"]
_publish(__name__)
