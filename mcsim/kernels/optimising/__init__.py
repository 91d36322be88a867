"""The local optimiser that every iterative ARMA estimator shares."""
