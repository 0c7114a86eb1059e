"""The score test of a hypothesis, computed from products of patterns between runs."""
