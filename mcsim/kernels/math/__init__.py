"""The numerical tools that the other kernels share."""
