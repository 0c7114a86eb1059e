"""The files of a result: which there are, and how they are written, published and read back."""
