"""Matrix-normal models for fMRI, which treat spatial and temporal noise together."""

from ._saving import load

__all__ = ["load"]
__version__ = "0.1.0"
