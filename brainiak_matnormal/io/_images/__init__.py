"""Read and write images of every supported format: runs and their timing, masks, atlases, maps."""

from .masks import read_mask, read_measured
from .runs import RunImages
from .timing import read_timing, split_timings

__all__ = ["RunImages", "read_mask", "read_measured", "read_timing", "split_timings"]
