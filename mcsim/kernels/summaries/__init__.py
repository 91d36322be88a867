"""Kernels that summarise a study's replications."""
