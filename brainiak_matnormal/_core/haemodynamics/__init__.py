"""The haemodynamic response, its delay and its shape."""
