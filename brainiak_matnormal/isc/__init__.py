"""Intersubject functional connectivity. Data are time x regions x subjects."""

from ._jackknife import ISFCTest
from ._mnisfc import MNISFC

__all__ = ["MNISFC", "ISFCTest"]
