"""How often `qs.infer` is right, by simulation."""
