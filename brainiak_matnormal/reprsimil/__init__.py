"""Representational similarity analysis. Data are time x voxels."""

from ._group_mnrsa import GroupMNRSA
from ._inference.compare import group_compare
from ._inference.comparison import Comparison
from ._inference.crossvalidation import CrossValidation
from ._inference.hypothesis import Hypothesis
from ._inference.null_test import NullTestResult
from ._inference.regions import RegionComparison, RegionTestResult
from ._inference.second_level import GroupMap, group_interval, group_map
from ._mnrsa import MNRSA
from ._pattern_rsa import PatternRSA
from ._region_rsa import RegionRSA

__all__ = [
    "MNRSA",
    "Comparison",
    "CrossValidation",
    "GroupMNRSA",
    "GroupMap",
    "Hypothesis",
    "NullTestResult",
    "PatternRSA",
    "RegionComparison",
    "RegionRSA",
    "RegionTestResult",
    "group_compare",
    "group_interval",
    "group_map",
]
