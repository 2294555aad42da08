"""ADMM, from the atoms' proximal maps alone: it shares nothing with the cone compiler."""
