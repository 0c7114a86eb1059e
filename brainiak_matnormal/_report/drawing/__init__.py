"""The figures that only reports need."""
