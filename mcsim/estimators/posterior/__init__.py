"""Posterior medians and marginal likelihoods: `bayes`, `adaptive`, and how they integrate."""
