"""Read fMRI data, events and other files into arrays, and write results back as images."""

from ._bids import load_bids
from ._confounds.choice import read_confounds
from ._design.afni_timing import read_afni_timing
from ._design.convolution import make_design
from ._design.events import read_events
from ._design.fsl import read_fsl_timing
from ._design.matrices import Design, read_design
from ._design.spm import read_spm_conditions
from ._export import to_rsatoolbox
from ._hypotheses import read_hypothesis
from ._patterns import Patterns, load_patterns
from ._regions import Regions, atlas_regions, neighbours, searchlight_regions
from ._study import Study, load_study

__all__ = [
    "Design",
    "Patterns",
    "Regions",
    "Study",
    "atlas_regions",
    "load_bids",
    "load_patterns",
    "load_study",
    "make_design",
    "neighbours",
    "read_afni_timing",
    "read_confounds",
    "read_design",
    "read_events",
    "read_fsl_timing",
    "read_hypothesis",
    "read_spm_conditions",
    "searchlight_regions",
    "to_rsatoolbox",
]
