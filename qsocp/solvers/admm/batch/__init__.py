"""Many penalized quantile regressions on one dense design, as the rows of one ADMM. It certifies nothing."""
