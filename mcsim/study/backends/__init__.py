"""Where tasks run: on joblib's workers, or on a Dask cluster."""
