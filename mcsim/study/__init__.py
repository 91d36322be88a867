"""Monte Carlo studies. `design` and `pieces` are the plain data that the folders here share."""
