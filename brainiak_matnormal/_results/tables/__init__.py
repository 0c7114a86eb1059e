"""The rows of each table that a command writes."""
