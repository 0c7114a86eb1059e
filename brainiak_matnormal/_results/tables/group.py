"""The tables and maps that the group level writes."""

from typing import Any

import numpy as np
import pandas as pd

from ..._analysis.group.maps import HypothesisMaps
from ..._analysis.group.peaks import Peak
from ..._core.statistics.corrections import LEVEL
from ..._core.typing import Array
from ..output import Maps, Matrix, OutputTable
from .comparison import item_table
from .subject import pair_names, rows_by_pair


def subjects(result: Any) -> OutputTable:
    """Return each subject's measures of quality, and those in which it is an outlier."""
    measures = result.quality.facts
    is_outlier = result.quality.is_outlier
    rows = []
    for index, member in enumerate(result.cohort.members):
        values = [column[index] for column in measures.values()]
        outlier_in = " ".join(name for name, flags in is_outlier.items() if flags[index])
        rows.append([member.name, *values, outlier_in or "n/a"])
    return OutputTable(["subject", *measures, "outlier_in"], rows)


def mean_similarity(result: Any) -> Matrix:
    return Matrix(result.conditions, result.similarity.fitted.mean)


def intervals(result: Any) -> OutputTable:
    similarity = result.similarity
    fitted = result.similarity.fitted
    matrices = fitted.mean, similarity.lower, similarity.upper, fitted.se, fitted.count
    header = ["first", "second", "similarity", "lower", "upper", "se", "subjects"]
    return OutputTable(header, rows_by_pair(result.conditions, matrices))


def evidence(result: Any) -> OutputTable:
    """Return each subject's noise ceiling, and its log Bayes factor for each hypothesis."""
    ceiling = result.comparison.ceiling
    log_bf = result.comparison.log_bf
    names = [member.name for member in result.cohort.members]
    header = ["subject", *(f"ceiling_{side}" for side in ceiling), *log_bf]
    return OutputTable(header, zip(names, *ceiling.values(), *log_bf.values(), strict=True))


def items(result: Any) -> OutputTable | None:
    scores = result.comparison.item_scores
    if scores is None:
        return None
    names = {index: member.name for index, member in enumerate(result.cohort.members)}
    return item_table(scores.rename(names, level=0))


def similarity_maps(result: Any) -> Maps:
    return Maps(result.region_means.similarities, pair_names(result.conditions))


def distance_maps(result: Any) -> dict[str, Array]:
    return {name: maps.distance.mean for name, maps in result.contrast_maps.items()}


def evidence_maps(result: Any) -> dict[str, Array]:
    return {name: maps.log_bf.mean for name, maps in result.hypothesis_maps.items()}


def share_maps(result: Any) -> dict[str, Array | None]:
    return {name: maps.share for name, maps in result.hypothesis_maps.items()}


def regions(result: Any) -> OutputTable:
    means = result.region_means
    columns = {"subjects": means.n_subjects, "signal_fraction": means.signal_fraction}
    if test := result.response_test:
        columns |= {"t": test.t, "pvalue": test.pvalue, "corrected_pvalue": test.corrected_pvalue}
    rows = zip(result.regions.names, *columns.values(), *means.similarities.T, strict=True)
    pair_columns = [" / ".join(pair) for pair in means.pairs]
    return OutputTable(["region", *columns, *pair_columns], rows)


def hypotheses_by_place(result: Any) -> OutputTable:
    """Return each hypothesis's tests in every region of an atlas, or at a searchlight's peak."""
    rows: list[list[Any]] = []
    for name, maps in result.hypothesis_maps.items():
        columns = _hypothesis_columns(maps, result.has_rivals)
        if result.is_atlas:
            by_region = zip(result.regions.names, *columns.values(), strict=True)
            rows += [[name, *row] for row in by_region]
            continue
        is_tested = np.isfinite(columns["pvalue"]).any()
        peak_statistic = columns["t" if is_tested else "log_bf"]
        peak = np.argmax(np.nan_to_num(peak_statistic, nan=-np.inf))
        n_significant = np.sum(columns["corrected_pvalue"] <= LEVEL) if is_tested else np.nan
        rows.append([name, n_significant, *(column[peak] for column in columns.values())])
    second_column = "region" if result.is_atlas else "spheres_passing"
    return OutputTable(["hypothesis", second_column, *columns], rows)


def differences(result: Any) -> OutputTable | None:
    """Return the tests of whether each hypothesis's share differs between groups or sessions."""
    share_tests = result.differences
    if result.is_searchlight or (result.is_atlas and not share_tests.tested):
        return None
    columns = ["estimate", "se", "pvalue"]
    if result.is_atlas:
        columns.append("corrected_pvalue")
    tests = share_tests.tests if result.is_mask else share_tests.tested
    tables = {}
    for name, test in tests.items():
        table = pd.DataFrame({column: getattr(test, column) for column in columns})
        if result.is_atlas:
            table.insert(0, "region", result.regions.names)
            table["fdr_pvalue"] = share_tests.fdr_pvalues[name]
        table["contrast"] = share_tests.design.name
        # Users' scripts may read the columns by position, so the newer ones come last.
        if unique_test := share_tests.unique_tests.get(name):
            for column in columns:
                table[f"unique_{column}"] = getattr(unique_test, column)
        tables[name] = table
    joined = pd.concat(tables).droplevel(1)
    return OutputTable(["hypothesis", *joined], joined.itertuples())


def differences_by_pair(result: Any) -> OutputTable | None:
    """Return the pairwise differences in share, if there are more than two groups."""
    if result.is_searchlight:
        return None
    rows = result.differences.rows_by_pair(result.regions)
    if not rows:
        return None
    header = ["hypothesis", "region", "first", "second", "first_share", "second_share"]
    return OutputTable([*header, "estimate", "se", "pvalue"], rows)


def peaks(result: Any) -> OutputTable | None:
    return _peak_table(result.peaks)


def difference_peaks(result: Any) -> OutputTable | None:
    return _peak_table(result.differences.peaks)


def _peak_table(cluster_peaks: list[Peak] | None) -> OutputTable | None:
    return None if cluster_peaks is None else OutputTable(Peak._fields, cluster_peaks)


# Each function ``of_...`` takes one statistic, such as "t" or "pvalue", from one kind of test.


def of_response_test(result: Any, attribute: str) -> Array | None:
    return getattr(result.response_test, attribute)


def of_tests(result: Any, attribute: str) -> dict[str, Array | None]:
    by_name = result.hypothesis_maps.items()
    return {name: getattr(maps.test, attribute, None) for name, maps in by_name}


def of_unique_tests(result: Any, attribute: str) -> dict[str, Array | None]:
    by_name = result.hypothesis_maps.items()
    return {name: getattr(maps.unique_test, attribute, None) for name, maps in by_name}


def of_contrast_tests(result: Any, attribute: str) -> dict[str, Array | None]:
    return {name: getattr(maps.test, attribute) for name, maps in result.contrast_maps.items()}


def of_unique_differences(result: Any, attribute: str) -> dict[str, Array]:
    tests = result.differences.unique_tests
    return {name: getattr(test, attribute) for name, test in tests.items()}


def of_differences(result: Any, attribute: str) -> dict[str, Array]:
    return {name: getattr(test, attribute) for name, test in result.differences.tested.items()}


def _hypothesis_columns(maps: HypothesisMaps, has_rivals: bool) -> dict[str, Array]:
    """Return one hypothesis's statistics by region, with NaN for any that were not computed."""
    missing = np.full(len(maps.log_bf.mean), np.nan)
    columns = {"log_bf": maps.log_bf.mean, "se": maps.log_bf.se}
    for name in ("t", "pvalue", "corrected_pvalue", "fdr_pvalue"):
        columns[name] = getattr(maps.test, name, missing)
    columns["share"] = missing if maps.share is None else maps.share
    unique_test = maps.unique_test if has_rivals else maps.test
    columns["unique_corrected_pvalue"] = getattr(unique_test, "corrected_pvalue", missing)
    return columns
