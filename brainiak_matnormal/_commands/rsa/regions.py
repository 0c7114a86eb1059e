"""``--atlas`` and ``--searchlight``: the maps, tables and report of a `RegionRSA`."""

import math
import time
from argparse import Namespace
from collections.abc import Iterable
from contextlib import suppress
from copy import copy
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.statistics.corrections import LEVEL
from ..._core.typing import Array
from ..._report.brain_map import add_map, add_pvalue_map
from ..._report.figures import CROSSVALIDATED, NO_RESPONSE, plot_in_grey
from ..._report.page import Explained, Report
from ..._report.verdicts import hypotheses_verdict, regions_verdict
from ...io import Patterns, Regions, Study, atlas_regions, searchlight_regions
from ...io._images.spaces import Space
from ...plotting import plot_similarity
from ...reprsimil import (
    MNRSA,
    CrossValidation,
    PatternRSA,
    RegionComparison,
    RegionRSA,
    RegionTestResult,
)
from .. import hypotheses
from ..output import check_room, outside
from ..question import Question
from ..tsv import write_tsv
from .delay import describe_lag
from .findings import (
    DELAY,
    Findings,
    add_centred,
    add_inputs,
    add_matrix,
    conditions_of,
    new_report,
)
from .inputs import for_fit, space_of

_MOST_FIGURES = 12

#: The checkpoint holds whole matrices of doubles: four times the room of the pairs in a map.
_COPIES = 5


def regions_of(study: Study | Patterns, arguments: Namespace) -> Regions:
    if arguments.atlas is None:
        return searchlight_regions(study, arguments.searchlight, surface=arguments.surface)
    return atlas_regions(arguments.atlas, study)


def write_regions(
    draft: Path,
    model: Any,
    study: Study | Patterns,
    question: Question,
    arguments: Namespace,
    facts: dict[str, Any],
) -> Findings:
    """`model` is the `RegionRSA` of a study, or the `RegionPatternRSA` of patterns."""
    regions, space, unit = model.regions, space_of(study, arguments), _unit(model.regions)
    n_pairs = 0 if arguments.single_trials else math.comb(len(conditions_of(study)), 2)
    if not (n_pairs or arguments.single_trials):
        raise ValueError("Maps of similarity need two conditions or more, but the design has one.")
    # A region's value repeats in its voxels, and so takes no more room than a single voxel's.
    check_room(draft, study.mask, n_pairs, copies=_COPIES * len(regions) / len(regions.shown))
    fitted, test = for_fit(study, arguments) if isinstance(study, Study) else study, None
    if is_fitted := bool(n_pairs) or isinstance(study, Study):
        facts = facts | _fit(model, fitted)
        if isinstance(study, Study) and arguments.null_test:
            test = model.null_test(*fitted.arrays, arguments.surrogates)
        _write_files(draft, space, model, test)
    elif not question:
        raise ValueError("Single trials have no maps of similarity: give hypotheses to test.")
    title, verdict = f"Representational similarity in {unit}", regions_verdict(test, unit)
    report, comparison = new_report(title, verdict, facts, study, arguments), None
    summary = _add_crossvalidated(report, model, study) if n_pairs else None
    if question:
        comparison = model.compare(question.bare, *study.arrays, **question.options)
        _write_evidence(draft, report, space, regions, comparison)
        hypotheses.add_readings(report, question.descriptions)
    mean = np.nanmean(model.C_, axis=0) if n_pairs else np.empty((0, 0))
    if is_fitted:
        _add_response(report, space, model, test)
    if n_pairs:
        _add_matrices(report, model, study, mean, test)
    if isinstance(study, Study):
        add_inputs(report, model, study, arguments)
    fraction = float(np.nanmean(model.signal_fraction_)) if is_fitted else np.nan
    pvalue, scores = (np.nanmin(test.corrected_pvalue), test.statistic) if test else (np.nan, None)
    return Findings(report, model, mean, fraction, pvalue, regions, scores, comparison, summary)


def _unit(regions: Regions) -> str:
    return "spheres" if regions.labels is None else "regions"


def _titles(regions: Regions) -> list[Any]:
    """Return an atlas's names for a table, with those that are only labels as numbers."""
    assert regions.names is not None
    assert regions.labels is not None
    pairs = zip(regions.names, regions.labels, strict=True)
    return [label if name == str(label) else name for name, label in pairs]


def _fit(model: Any, study: Study | Patterns) -> dict[str, Any]:
    """Fit, and return the facts of the fit."""
    start, regions, unit = time.perf_counter(), model.regions, _unit(model.regions)
    model.fit(*study.arrays)
    rate = len(regions) / (time.perf_counter() - start)
    print(f"Fitted {len(regions)} {unit}, {rate:.1f} a second.")
    facts = {
        unit.capitalize(): len(regions),
        "Median size in voxels": int(np.median(list(map(len, regions)))),
        "Speed": f"{rate:.1f} {unit} a second",
        "Not fitted": len(model.problems_),
    }
    if isinstance(study, Study):
        delay = describe_lag(model.lag_, study, model.lag == "auto")
        facts["Delay of the response"] = Explained(delay, DELAY)
    return facts


def _write_files(
    draft: Path, space: Space, model: RegionRSA, test: RegionTestResult | None
) -> None:
    regions, pairs = model.regions, list(combinations(map(str, model.conditions_), 2))
    similarity, names = (
        model.C_[:, *np.triu_indices(model.C_.shape[1], 1)],
        [*map(" / ".join, pairs)],
    )
    if pairs:
        space.write(regions.paint(similarity), draft / "similarity", names)
        volumes = ([index, *pair] for index, pair in enumerate(pairs))
        write_tsv(draft / "volumes.tsv", ["volume", "first", "second"], volumes)
    maps = {"signal_fraction": model.signal_fraction_}
    if test:
        maps |= {"pvalue": test.pvalue, "corrected_pvalue": test.corrected_pvalue}
    for name, values in maps.items():
        space.write(regions.paint(values), draft / name, [name], outside(name))
    if regions.names is None:
        return
    if test:  # Scripts count the columns of regions.tsv, so it gains none.
        corrected = zip(_titles(regions), maps.pop("corrected_pvalue"), strict=True)
        write_tsv(draft / "corrected.tsv", ["region", "corrected_pvalue"], corrected)
    maps.setdefault("pvalue", np.full(len(regions), np.nan))
    numbers = np.column_stack([*maps.values(), similarity])
    rows = (
        [label, len(regions[i]), model.problems_.get(i, ""), *numbers[i]]
        for i, label in enumerate(_titles(regions))
    )
    write_tsv(draft / "regions.tsv", ["region", "voxels", "problem", *maps, *names], rows)
    copy(model).set_params(checkpoint=None).save(draft / "model.npz")


def _crossvalidated(model: Any, study: Study | Patterns, places: Iterable[int]) -> CrossValidation:
    """Summarise the voxels of some regions together, under the response that was fitted."""
    is_used = np.zeros(study.data.shape[1], bool)
    for place in places:
        is_used[model.regions[place]] = True
    data = study.data if is_used.all() else study.data[:, is_used]
    if isinstance(study, Patterns):
        return PatternRSA(n_nureg=model.n_nureg).crossvalidate(data, *study.arrays[1:])
    whole = MNRSA(n_nureg=model.n_nureg, lag=model.lag_, shape=model.shape_)
    return whole.crossvalidate(data, *study.arrays[1:])


def _add_crossvalidated(
    report: Report, model: Any, study: Study | Patterns
) -> CrossValidation | None:
    fitted = (place for place in range(len(model.regions)) if place not in model.problems_)
    report.add_heading("Similarity")
    try:
        summary = _crossvalidated(model, study, fitted)
    except ValueError as error:  # A run that is too short to be halved still has its maps.
        report.add_text(f"There is no cross-validated matrix. {error}")
        return None
    add_centred(report, summary, study, f"All {_unit(model.regions)} together. {CROSSVALIDATED}")
    return summary


def _add_response(
    report: Report, space: Space, model: RegionRSA, test: RegionTestResult | None
) -> None:
    regions, fractions = model.regions, model.signal_fraction_
    report.add_heading("The response")
    passes = test.corrected_pvalue <= LEVEL if test else fractions > np.nanquantile(fractions, 0.9)
    where = "where the test for any response passes" if test else "in the highest tenth"
    caption = (
        f"The signal fraction, which is the share of variance that the design explains, {where}."
    )
    if passes.any():
        caveat = "" if test else "Not tested: noise alone gives such a map too"
        add_map(report, caption, space, regions.paint(fractions * passes), caveat)
    else:
        report.add_text(f"None of the {_unit(regions)} stands out, so no map is drawn.")
    if test:
        add_pvalue_map(report, "Any response", space, regions.paint(test.corrected_pvalue))


def _add_matrices(
    report: Report, model: Any, study: Study | Patterns, mean: Array, test: RegionTestResult | None
) -> None:
    regions, fractions = model.regions, model.signal_fraction_
    shown = np.isfinite(fractions) & (test.corrected_pvalue <= LEVEL if test else True)
    report.add_heading("The fitted correlations")
    caption = f"The correlation between response patterns: the mean over all {_unit(regions)}."
    plot = plot_similarity if shown.any() else partial(plot_in_grey, title=NO_RESPONSE)
    add_matrix(report, caption, plot, mean, study)
    if regions.names is None or not shown.any():
        return
    report.add_heading("The regions in which the design explains the most")
    for i in sorted(np.flatnonzero(shown), key=lambda i: -fractions[i])[:_MOST_FIGURES]:
        name = f"Region {regions.names[i]}"
        caption = f"{name}: centred and cross-validated. Noise alone stays pale."
        with suppress(ValueError):  # The cause is stated under "Similarity".
            add_centred(report, _crossvalidated(model, study, [int(i)]), study, caption)
        caption = f"{name}: the design explains {fractions[i]:.2%} of the variance."
        add_matrix(report, caption, plot_similarity, model.C_[i], study)


def _write_evidence(
    draft: Path, report: Report, space: Space, regions: Regions, result: RegionComparison
) -> None:
    overview, unit = hypotheses.overview(result), _unit(regions)
    if regions.names is None:
        header = ["hypothesis", "median_log_bf", "highest_log_bf", "spheres_led", "spheres_passing"]
        write_tsv(draft / "hypotheses.tsv", header, overview)
    else:
        hypotheses.write_by_region(draft, result, _titles(regions))
    report.verdict += f" {hypotheses_verdict(result, unit)}"
    report.add_heading("Hypotheses")
    report.add_text(
        f"{hypotheses.EVIDENCE} The p-values come from permuting the conditions' labels, and are "
        f"corrected for the number of {unit}, but not of hypotheses."
    )
    counts = ["where it is best, and above zero", f"with corrected p ≤ {LEVEL}"]
    header = [
        "Hypothesis",
        "Median evidence",
        "Highest",
        *(f"{unit.capitalize()} {x}" for x in counts),
    ]
    report.add_table(header, overview)
    maps = {"evidence": result.log_bf, "score": result.score, "pvalue": result.pvalue}
    maps["corrected_pvalue"] = result.corrected_pvalue
    maps |= {"unique_score": result.unique_score} if len(result.score) > 1 else {}
    for name in result.log_bf:
        painted = {kind: regions.paint(values[name]) for kind, values in maps.items()}
        for kind, values in painted.items():
            space.write(values, draft / f"{kind}-{name}", [name], outside(kind))
        if (passes := painted["corrected_pvalue"] <= LEVEL).any():
            caption = f"The evidence for {name}, where it passes when corrected."
            add_map(report, caption, space, painted["evidence"] * passes)
            add_pvalue_map(report, name, space, painted["corrected_pvalue"])
