"""Curves to wavelet designs and back."""

from qsocp.functional.wavelets import WaveletBasis

__all__ = ["WaveletBasis"]
