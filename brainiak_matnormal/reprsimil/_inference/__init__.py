"""Statistical inference for RSA: hypothesis comparisons, distance tests and intervals."""
