"""Estimators: one file a method, `Estimates` as the result of each, and `registry` to name them."""
