"""Models of two regimes.

A row of parameters is the low regime's intercept, φ and θ, then the high one's, and then the
threshold and the logarithm of the speed.
"""
