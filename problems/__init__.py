"""Runnable studies: `python -m problems.<name>`."""
