"""What is written of a group."""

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
    facts = result.quality.facts
    is_outlier = result.quality.is_outlier
    rows = []
    for index, member in enumerate(result.cohort.members):
        outlier_in = " ".join(name for name, marks in is_outlier.items() if marks[index])
        rows.append(
            [member.name, *(column[index] for column in facts.values()), outlier_in or "n/a"]
        )
    return OutputTable(["subject", *facts, "outlier_in"], rows)


def mean_similarity(result: Any) -> Matrix:
    return Matrix(result.conditions, result.similarity.fitted.mean)


def intervals(result: Any) -> OutputTable:
    similarity = result.similarity
    fitted = result.similarity.fitted
    matrices = fitted.mean, similarity.lower, similarity.upper, fitted.se, fitted.count
    header = ["first", "second", "similarity", "lower", "upper", "se", "subjects"]
    return OutputTable(header, rows_by_pair(result.conditions, matrices))


def evidence(result: Any) -> OutputTable:
    ceiling = result.comparison.ceiling
    log_bf = result.comparison.log_bf
    names = [member.name for member in result.cohort.members]
    header = ["subject", *(f"ceiling_{side}" for side in ceiling), *log_bf]
    return OutputTable(header, zip(names, *ceiling.values(), *log_bf.values(), strict=True))


def items(result: Any) -> OutputTable | None:
    if (scores := result.comparison.item_scores) is None:
        return None
    names = {index: member.name for index, member in enumerate(result.cohort.members)}
    return item_table(scores.rename(names, level=0))


def similarity_maps(result: Any) -> Maps:
    return Maps(result.region_means.similarities, pair_names(result.conditions))


def regions(result: Any) -> OutputTable:
    means = result.region_means
    columns = {"subjects": means.n_subjects, "signal_fraction": means.signal_fraction}
    if test := result.response_test:
        columns |= {"t": test.t, "pvalue": test.pvalue, "corrected_pvalue": test.corrected_pvalue}
    rows = zip(result.regions.names, *columns.values(), *means.similarities.T, strict=True)
    return OutputTable(["region", *columns, *map(" / ".join, means.pairs)], rows)


def hypotheses_by_place(result: Any) -> OutputTable:
    """An atlas has a row for each region, and a searchlight one for each hypothesis's peak."""
    rows: list[list[Any]] = []
    for name, maps in result.hypothesis_maps.items():
        columns = _hypothesis_columns(maps, result.has_rivals)
        if result.is_atlas:
            by_region = zip(result.regions.names, *columns.values(), strict=True)
            rows += [[name, *row] for row in by_region]
            continue
        is_tested = np.isfinite(columns["pvalue"]).any()
        peak = np.argmax(np.nan_to_num(columns["t" if is_tested else "log_bf"], nan=-np.inf))
        n_passing = np.sum(columns["corrected_pvalue"] <= LEVEL) if is_tested else np.nan
        rows.append([name, n_passing, *(column[peak] for column in columns.values())])
    return OutputTable(
        ["hypothesis", "region" if result.is_atlas else "spheres_passing", *columns], rows
    )


def differences(result: Any) -> OutputTable | None:
    """Scripts count the columns, so those of the unique shares follow the contrast."""
    found = result.differences
    if result.is_searchlight or (result.is_atlas and not found.tested):
        return None
    columns = ["estimate", "se", "pvalue"]
    if result.is_atlas:
        columns.append("corrected_pvalue")
    tables = {}
    for name, test in (found.tests if result.is_mask else found.tested).items():
        table = pd.DataFrame({column: getattr(test, column) for column in columns})
        if result.is_atlas:
            table.insert(0, "region", result.regions.names)
            table["fdr_pvalue"] = found.fdr_pvalues[name]
        table["contrast"] = found.design.name
        if unique := found.unique_tests.get(name):
            table = table.assign(**{f"unique_{x}": getattr(unique, x) for x in columns})
        tables[name] = table
    joined = pd.concat(tables).droplevel(1)
    return OutputTable(["hypothesis", *joined], joined.itertuples())


def differences_by_pair(result: Any) -> OutputTable | None:
    """Each two of more than two groups."""
    if result.is_searchlight or not (rows := result.differences.rows_by_pair(result.regions)):
        return None
    header = ["hypothesis", "region", "first", "second", "first_share", "second_share"]
    return OutputTable([*header, "estimate", "se", "pvalue"], rows)


def peaks(found: list[Peak] | None) -> OutputTable | None:
    return None if found is None else OutputTable(Peak._fields, found)


def of_response_test(result: Any, attribute: str) -> Array | None:
    return getattr(result.response_test, attribute)


def of_tests(result: Any, attribute: str) -> dict[str, Array | None]:
    return {x: getattr(maps.test, attribute, None) for x, maps in result.hypothesis_maps.items()}


def of_unique_tests(result: Any, attribute: str) -> dict[str, Array | None]:
    by_name = result.hypothesis_maps.items()
    return {name: getattr(maps.unique_test, attribute, None) for name, maps in by_name}


def of_contrast_tests(result: Any, attribute: str) -> dict[str, Array | None]:
    return {name: getattr(maps.test, attribute) for name, maps in result.contrast_maps.items()}


def of_unique_differences(result: Any, attribute: str) -> dict[str, Array]:
    return {name: getattr(x, attribute) for name, x in result.differences.unique_tests.items()}


def of_differences(result: Any, attribute: str) -> dict[str, Array]:
    return {name: getattr(test, attribute) for name, test in result.differences.tested.items()}


def _hypothesis_columns(maps: HypothesisMaps, has_rivals: bool) -> dict[str, Array]:
    lacking = np.full(len(maps.log_bf.mean), np.nan)
    columns = {"log_bf": maps.log_bf.mean, "se": maps.log_bf.se}
    for name in ("t", "pvalue", "corrected_pvalue", "fdr_pvalue"):
        columns[name] = getattr(maps.test, name, lacking)
    columns["share"] = lacking if maps.share is None else maps.share
    unique_test = maps.unique_test if has_rivals else maps.test
    return columns | {"unique_corrected_pvalue": getattr(unique_test, "corrected_pvalue", lacking)}
