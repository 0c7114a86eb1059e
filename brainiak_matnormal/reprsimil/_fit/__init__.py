"""Estimation of U from the first level. `likelihood` states the model, and `fit` runs it."""
