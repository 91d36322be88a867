"""The tests and other statistics that a study can compute, with a file for each kind."""
