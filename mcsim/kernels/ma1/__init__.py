"""Kernels that are only for an MA(1), which is much quicker to fit than a general model."""
