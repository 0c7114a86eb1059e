"""Each command in a short function: load, analyse, write."""
