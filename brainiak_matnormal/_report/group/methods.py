"""The facts for the group's methods paragraph, which describes only the steps that were run."""

from collections import defaultdict
from typing import Any

import numpy as np

from ..._analysis.group.result import GroupResult


def methods_facts(result: GroupResult) -> dict[str, Any]:
    """Return the variables of ``methods.txt.jinja``."""
    cohort = result.cohort
    question = result.options.question
    with_confounds = {member.name for member in cohort.members if member.summary["has_confounds"]}
    return (
        cohort.settings
        | _steps(result)
        | {
            "n_subjects": len(cohort.subjects),
            "n_with_confounds": len(with_confounds),
            "has_removed_volumes": any(
                member.summary["removed_volumes"] for member in cohort.members
            ),
            "with_one_run": sorted(
                {member.name for member in cohort.members if member.summary["runs"] == 1}
            ),
            "is_patterns": cohort.is_of_patterns,
            "preprocessing": cohort.members[0].summary["preprocessing"],
            "outdated": bool(cohort.outdated),
            "by_region": not result.is_mask,
            "hypotheses": list(result.data.hypotheses),
            "control": result.control_names,
            "pairs": bool(question.pairs or cohort.settings["pairs"]),
            "metric": result.data.metric,
            "contrasts": [contrast.title for contrast in result.asked_contrasts.values()],
            "is_current": cohort.is_current,
            "between": question.between,
            "covariates": question.covariates,
            "paired": question.paired,
            "left_out": _left_out(result),
        }
    )


def _steps(result: GroupResult) -> dict[str, Any]:
    """Return which steps of the analysis contributed to the result."""
    comparison = None if result.cohort.outdated else result.comparison
    all_maps = (result.hypothesis_maps or {}).values()
    tested_maps = [maps for maps in all_maps if maps.test is not None]
    has_share_maps = any(maps.share is not None for maps in tested_maps)
    has_unique_tests = comparison is not None or any(maps.unique_test for maps in tested_maps)
    differences = result.differences
    has_differences = differences is not None and bool(differences.tested)
    has_unique_differences = differences is not None and bool(differences.unique_tests)
    return {
        "has_similarity": result.similarity is not None,
        "has_intervals": result.similarity is not None and result.similarity.has_intervals,
        "has_response_tests": result.quality is not None and result.quality.n_tested > 0,
        "has_regression": bool(comparison or tested_maps or has_differences),
        "has_shares": bool(comparison or has_differences or has_share_maps),
        "has_t_tests": comparison is not None,
        "has_pairwise_tests": comparison is not None and result.has_rivals,
        "has_unique_tests": has_unique_tests and result.has_rivals,
        "has_ceiling": comparison is not None and np.isfinite(comparison.ceiling["upper"]).any(),
        "has_differences": has_differences,
        "has_unique_differences": has_differences and has_unique_differences,
        "has_distances": result.distances is not None,
        "has_contrasts": result.contrasts is not None,
        "has_contrast_maps": result.contrast_maps is not None,
        "checks": _checks(result),
        "has_response_map": result.response_test is not None,
        "has_hypothesis_maps": bool(tested_maps),
        "n_flips": max((test.n_flips for test in result.map_tests.values()), default=0),
        "has_tfce": any(test.tfce is not None for test in result.map_tests.values()),
    }


def _checks(result: GroupResult) -> list[str]:
    """Return the columns of `Comparison.robustness` that have any p-value."""
    table = result.region_robustness
    if result.comparison is not None and not result.cohort.outdated:
        table = result.comparison.robustness
    return [] if table is None else list(table.dropna(axis=1, how="all"))


def _left_out(result: GroupResult) -> dict[tuple[str, str], list[str]]:
    """Return the subjects who were left out, by the test and the reason."""
    subjects = defaultdict(list)
    for exclusion in result.left_out:
        subjects[exclusion.test, exclusion.reason].append(exclusion.subject)
    return subjects
