"""Seeded models over the whole language, on which each of qsocp's claims is checked independently."""
