"""Functions that take the content of each table, matrix or map from a result."""
