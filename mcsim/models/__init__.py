"""ARMA models and their theory, error distributions, and simulation."""
