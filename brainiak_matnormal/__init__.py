"""Matrix-normal models for fMRI, which treat spatial and temporal noise together."""

__version__ = "0.1.0"
