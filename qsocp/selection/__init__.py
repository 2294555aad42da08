"""Choosing among fits: paths, tuning and stability selection."""
