"""The functional estimator's default, measured on real curves and on the paper's simulation."""
