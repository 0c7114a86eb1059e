"""Representational similarity analysis. Data are time x voxels."""

from ._null_test import NullTestResult
from .group import GroupMNRSA
from .mnrsa import MNRSA

__all__ = ["MNRSA", "GroupMNRSA", "NullTestResult"]
