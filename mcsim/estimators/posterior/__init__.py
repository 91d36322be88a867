"""Integration of the posterior, for the Bayesian estimators."""
