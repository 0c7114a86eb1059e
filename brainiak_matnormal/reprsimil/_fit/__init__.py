"""U from the first level. `likelihood` states the model, and `fit` follows it through."""
