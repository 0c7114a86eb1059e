"""Timings and comparisons beside peers. Run each as ``python -m benchmarks.NAME``."""
