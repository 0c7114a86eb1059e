"""Matrix-normal models for fMRI, which treat spatial and temporal noise together."""

from . import _format  # noqa: F401 (it tells the codec what files call our classes)
from ._core.storage.saving import load

__all__ = ["load"]
__version__ = "0.1.0"
