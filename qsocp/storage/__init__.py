"""Fitted estimators to files and back, without pickle."""

from qsocp.storage.files import load, save

__all__ = ["load", "save"]
