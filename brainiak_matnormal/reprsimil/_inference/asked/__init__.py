"""The inputs of a comparison: hypotheses, their condition names, controls and pairs."""
