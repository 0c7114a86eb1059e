"""The score test of a hypothesis, from products between runs."""
