"""Volumes, CIFTI and GIFTI, each read as an `ImageSeries` of values on a `Grid`."""
