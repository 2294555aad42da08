"""Additive quantile regression from a formula. A term is some columns and a penalty."""
