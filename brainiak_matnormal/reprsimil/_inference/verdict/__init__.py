"""The robustness checks of a comparison, and the sentences of its verdict."""
