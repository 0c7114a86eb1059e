"""From a researcher's files to arrays, and from results back to images."""

from .confounds import read_confounds
from .designs import Design, read_design
from .events import make_design, read_afni_timing, read_events, read_fsl_timing
from .export import to_rsatoolbox
from .study import Study, load_study

__all__ = [
    "Design",
    "Study",
    "load_study",
    "make_design",
    "read_afni_timing",
    "read_confounds",
    "read_design",
    "read_events",
    "read_fsl_timing",
    "to_rsatoolbox",
]
