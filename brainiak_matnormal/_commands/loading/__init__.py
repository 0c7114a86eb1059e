"""Read the files that a command names, and prepare the data for its analysis."""
