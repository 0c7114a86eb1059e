"""Representational similarity analysis. Data are time x voxels."""

from .mnrsa import MNRSA

__all__ = ["MNRSA"]
