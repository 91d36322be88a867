"""Kernels that each serve one kind of estimator or interval."""
