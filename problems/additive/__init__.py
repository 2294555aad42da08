"""The additive estimator, measured beside R's qgam and mgcv, and by simulation."""
