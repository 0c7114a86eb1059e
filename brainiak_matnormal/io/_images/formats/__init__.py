"""Volumes, CIFTI and GIFTI, each read as a `Stack` of values on a `Grid`."""
