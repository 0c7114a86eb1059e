"""Intersubject functional connectivity. Data are time x regions x subjects."""

from .mnisfc import MNISFC

__all__ = ["MNISFC"]
