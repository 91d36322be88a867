"""Any ARMA(p, q): simulation, moments, the likelihood and the sums of residuals."""
