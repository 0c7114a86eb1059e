"""The commands. Each has a function ``run`` that loads the data, analyses them and writes."""
