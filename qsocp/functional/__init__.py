"""Curves to wavelet designs and back."""

from qsocp.functional.data import FunctionalData
from qsocp.functional.wavelets import WaveletBasis

__all__ = ["FunctionalData", "WaveletBasis"]
