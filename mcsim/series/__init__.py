"""A user's own series: reading it, fitting it, choosing its order and forecasting it."""
