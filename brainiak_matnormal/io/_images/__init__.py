"""Images of every format: runs and their timing, masks, atlases and maps."""

from .files import read_masked
from .masks import read_mask
from .runs import Runs
from .timing import read_timing, split_timings

__all__ = ["Runs", "read_mask", "read_masked", "read_timing", "split_timings"]
