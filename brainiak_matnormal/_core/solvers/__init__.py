"""Iterative solvers: eigenvectors, and maxima."""
