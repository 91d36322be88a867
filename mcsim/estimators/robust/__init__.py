"""Estimators that minimise a loss other than the squares: `rank`, `ml-t` and `mm`."""
