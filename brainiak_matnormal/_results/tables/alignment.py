"""The tables, maps and runs that ``srm`` writes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._analysis.alignment import AlignmentResult
from ..output import Maps, OutputTable, Run


def model_of_rank(result: AlignmentResult) -> dict[str, Any]:
    """Return this MPI rank's part of the model, with the rank as its key."""
    return {str(result.rank): result.fit}


def subjects(result: AlignmentResult) -> OutputTable:
    rows = []
    for index, subject in enumerate(result.data.subjects):
        variance = result.fit.rho2_[index] if result.is_mask else np.nan
        files = ", ".join(subject.files)
        matching = result.subject_matching[index]
        rows.append([index + 1, files, variance, len(subject.files), matching])
    return OutputTable(["subject", "bold", "residual_variance", "runs", "matching"], rows)


def shared_response(result: AlignmentResult) -> OutputTable:
    return OutputTable(_feature_names(result), result.fit.s_.T)


def regions(result: AlignmentResult) -> OutputTable:
    atlas = result.fit.regions
    gain = result.gain
    n_features = np.bincount(result.fit.feature_regions_, minlength=len(atlas))
    rows = []
    for name, voxels, count in zip(atlas.names, atlas, n_features, strict=True):
        mean_gain = np.nan if gain is None else gain[voxels].mean()
        rows.append([name, len(voxels), count, mean_gain])
    return OutputTable(["region", "voxels", "features", "gain"], rows)


def loadings(result: AlignmentResult) -> dict[str, Maps]:
    """Return the maps of this rank's subjects, who are numbered from one."""
    return {
        f"{index + 1:02}": Maps(result.fit.loadings_[index].T, _feature_names(result), space)
        for index, space in result.data.spaces.items()
    }


def aligned_runs(result: AlignmentResult) -> Iterator[tuple[str, Run]]:
    for run, aligned in result.aligned_runs():
        yield run.name, Run(aligned.T, run.sidecar)


def _feature_names(result: AlignmentResult) -> list[str]:
    """Name the shared features, which are numbered from one within each region."""
    if result.is_mask:
        return [f"feature_{number + 1}" for number in range(len(result.fit.s_))]
    region_of_feature = result.fit.feature_regions_
    region_names = result.fit.regions.names
    first_of_region = np.searchsorted(region_of_feature, region_of_feature)
    numbers = np.arange(len(region_of_feature)) - first_of_region + 1
    return [
        f"{region_names[region]}_feature_{number}"
        for region, number in zip(region_of_feature, numbers, strict=True)
    ]
