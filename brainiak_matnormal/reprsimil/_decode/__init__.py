"""Decoding and scoring of new data under a fitted model, for `transform` and `score`."""
