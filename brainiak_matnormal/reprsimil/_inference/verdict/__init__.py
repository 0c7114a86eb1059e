"""A comparison's result, what it survives, and how it is put into words."""
