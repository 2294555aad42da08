"""The last stage of a solve, and the only one that gives a status.

It reads the user's own atoms and arrays and imports nothing but `model`, so a fault in the units, in a
cache or in a solver shows here as a gap or a violation.
"""
