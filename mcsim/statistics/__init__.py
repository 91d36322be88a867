"""Procedures other than estimators, a file each."""
