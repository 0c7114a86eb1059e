"""Numerical solvers for eigenvectors and for maximisation."""
