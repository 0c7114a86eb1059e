"""Utilities that all subpackages use. Nothing here depends on a particular model."""
