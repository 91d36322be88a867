"""The built-in estimators, with a file for each kind."""
