"""What is asked: hypotheses, the names of their conditions, controls and pairs."""
