"""The methods paragraph of a study, in the order of Morris, White and Crowther (2019)."""
