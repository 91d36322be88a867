"""Studies. `design` and `pieces` are the plain data that the four folders here share."""
