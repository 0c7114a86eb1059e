"""Representational similarity analysis. Data are time x voxels."""

from ._group_mnrsa import GroupMNRSA
from ._inference.asked.hypothesis import Hypothesis
from ._inference.compare import group_compare
from ._inference.comparison import Comparison
from ._inference.crossvalidation import CrossValidation
from ._inference.group.distances import compare_regions, group_distances
from ._inference.group.maps import GroupMap, group_map
from ._inference.group.second_level import group_interval
from ._inference.null_test import NullTestResult
from ._inference.region_summaries import RegionSummaries
from ._inference.regions import RegionComparison, RegionTestResult
from ._inference.score.shares import ShareTest, group_share
from ._mnrsa import MNRSA
from ._mntrials import MNTrials
from ._pattern_rsa import PatternRSA
from ._region_pattern_rsa import RegionPatternRSA
from ._region_rsa import RegionRSA

__all__ = [
    "MNRSA",
    "Comparison",
    "CrossValidation",
    "GroupMNRSA",
    "GroupMap",
    "Hypothesis",
    "MNTrials",
    "NullTestResult",
    "PatternRSA",
    "RegionComparison",
    "RegionPatternRSA",
    "RegionRSA",
    "RegionSummaries",
    "RegionTestResult",
    "ShareTest",
    "compare_regions",
    "group_compare",
    "group_distances",
    "group_interval",
    "group_map",
    "group_share",
]
