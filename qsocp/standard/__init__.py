"""The standard form that every solver starts from: one vector of unknowns, in units near 1."""
