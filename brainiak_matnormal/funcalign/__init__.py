"""Shared response models. Data are a list of subjects, each voxels x time."""

from ._held_out import HeldOutScores, cross_validate
from ._mnsrm import DPSRM, MNSRM
from ._region_srm import RegionSRM

__all__ = ["DPSRM", "MNSRM", "HeldOutScores", "RegionSRM", "cross_validate"]
