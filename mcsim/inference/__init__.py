"""Standard errors, confidence intervals and predictive intervals."""
