"""Readers of text files, tables and MATLAB files, which tolerate how common tools save them."""
