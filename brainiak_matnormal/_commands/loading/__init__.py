"""From the files that a command names to the data that an analysis takes."""
