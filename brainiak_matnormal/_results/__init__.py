"""A result as files: the table of outputs, and how they are written, published and read."""
