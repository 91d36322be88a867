"""Estimators of an MA(1), whose one coefficient allows quicker and surer searches."""
