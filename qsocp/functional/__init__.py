"""Curves and images to designs, and coefficients back to slopes."""

from qsocp.functional.bases import Basis
from qsocp.functional.data import FunctionalData
from qsocp.functional.wavelets import WaveletBasis

__all__ = ["Basis", "FunctionalData", "WaveletBasis"]
