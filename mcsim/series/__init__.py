"""A user's own series: fitting it, choosing its order and forecasting it."""
