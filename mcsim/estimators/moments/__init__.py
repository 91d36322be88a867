"""The method of moments: solvers that find a model from its autocovariances."""
