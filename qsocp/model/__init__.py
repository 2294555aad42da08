"""Variables, affine expressions, atoms and constraints: plain data, no solving."""
