"""Numba kernels: arrays in, arrays and status codes out. `lanes` is the language they use."""
