"""The table of outputs: every file that a command writes, and all that the group level reads.

It drives the writing, the checks of names before a fit, and ``.bidsignore``.
"""

from collections.abc import Callable
from operator import attrgetter
from typing import Any

import numpy as np

from .._report.alignment import alignment_report
from .._report.group import group_report
from .._report.subject import subject_report
from .._report.trials import trials_report
from .names import REPORT
from .output import Kind, Maps, Matrix, Output
from .tables import alignment, comparison, distances, group, subject, trials

MAP = Kind.MAP
RUN = Kind.RUN
TABLE = Kind.TABLE
MATRIX = Kind.MATRIX
ARCHIVE = Kind.ARCHIVE
PAGE = Kind.PAGE
STATISTIC = Kind.STATISTIC

CROSSVALIDATION = "crossvalidation.npz"
STATISTICS = "statistics.npz"
REGION_SUMMARIES = "region_crossvalidations.npz"


def _mask(result: Any) -> Maps:
    return Maps(np.ones(result.space.mask.sum()), space=result.space)


def _statistic(name: str, take: Callable[[Any], Any], needs: str = "") -> Output:
    return Output(name, STATISTIC, take, needs, for_group=name)


def _test_maps(
    contrast: str, needs: str, take: Callable[[Any, str], Any], statistics: dict[str, str]
) -> list[Output]:
    """Return a map for each of a test's `statistics`, by its attribute and its name in BIDS."""
    return [
        Output(
            f"contrast-{contrast}_stat-{statistic}_statmap",
            MAP,
            lambda result, attribute=attribute: take(result, attribute),  # type: ignore[misc]
            needs,
            outside=np.nan if attribute.endswith("pvalue") else 0.0,
        )
        for attribute, statistic in statistics.items()
    ]


_SIGN_FLIPS = {
    "t": "t",
    "pvalue": "p",
    "tfce": "tfce",
    "corrected_pvalue": "p_desc-corrected",
    "fdr_pvalue": "p_desc-fdr",
    "tfce_pvalue": "p_desc-tfce",
}
_JACKKNIFE = {
    "estimate": "effect",
    "se": "se",
    "pvalue": "p",
    "corrected_pvalue": "p_desc-corrected",
}

MASK = Output("mask", MAP, _mask, "space", bids_name="desc-fitted_mask")

SUBJECT = [
    MASK,
    Output(REPORT, PAGE, subject_report),
    Output("model.npz", ARCHIVE, subject.saved_model, "fit"),
    Output(CROSSVALIDATION, ARCHIVE, attrgetter("crossvalidation")),
    _statistic("similarity", subject.similarity_or_empty),
    _statistic("condition_table", subject.condition_table_as_json),
    Output("distances.tsv", TABLE, distances.pairs, "distances"),
    Output("contrasts.tsv", TABLE, distances.contrasts, "contrasts"),
    # One mask
    Output("rdm.tsv", MATRIX, distances.rdm, "is_mask distances"),
    Output("robustness.tsv", TABLE, comparison.robustness, "is_mask comparison"),
    Output("similarity.tsv", MATRIX, subject.leading_matrix, "is_mask"),
    Output("crossvalidated.tsv", MATRIX, subject.centred_products, "is_mask similarity"),
    Output("intervals.tsv", TABLE, subject.intervals, "intervals"),
    Output("volumes.tsv", TABLE, subject.beta_volumes, "is_mask has_time_series"),
    Output(
        "beta",
        MAP,
        lambda result: Maps(result.fit.beta_, result.fit.conditions_.tolist()),
        "is_mask has_time_series",
        bids_name="stat-effect_statmap",
    ),
    Output(
        "snr", MAP, attrgetter("fit.nSNR_"), "is_mask has_time_series", bids_name="stat-snr_statmap"
    ),
    Output("hypotheses.tsv", TABLE, comparison.hypotheses, "is_mask comparison"),
    Output("pairwise.tsv", TABLE, comparison.pairwise, "is_mask comparison has_rivals"),
    Output("items.tsv", TABLE, subject.items, "is_mask comparison"),
    _statistic("hypotheses", subject.hypothesis_moments, "has_summaries"),
    _statistic("controls", subject.control_moments, "has_summaries"),
    _statistic("counted_pairs", attrgetter("data.question.pairs"), "has_summaries"),
    # An atlas or a searchlight
    Output(
        "similarity",
        MAP,
        subject.similarity_maps,
        "regions similarity",
        bids_name="stat-similarity_statmap",
    ),
    _statistic("pairs", lambda x: x.pair_similarities.astype(np.float32), "regions similarity"),
    Output("volumes.tsv", TABLE, subject.pair_volumes, "regions similarity"),
    Output(
        "mean_similarity.tsv",
        MATRIX,
        lambda result: Matrix(result.conditions, result.similarity),
        "regions similarity",
        bids_name="desc-mean_similarity.tsv",
    ),
    Output(
        "signal_fraction",
        MAP,
        attrgetter("fit.signal_fraction_"),
        "regions fit",
        bids_name="stat-signalfraction_statmap",
        for_group="signal_fraction",
    ),
    _statistic("response", attrgetter("response_test.statistic"), "regions response_test"),
    Output(
        "pvalue",
        MAP,
        attrgetter("response_test.pvalue"),
        "regions response_test",
        bids_name="stat-p_statmap",
        outside=np.nan,
    ),
    Output(
        "corrected_pvalue",
        MAP,
        attrgetter("response_test.corrected_pvalue"),
        "regions response_test",
        bids_name="stat-p_desc-corrected_statmap",
        outside=np.nan,
    ),
    Output(
        "evidence-{name}",
        MAP,
        attrgetter("comparison.log_bf"),
        "regions comparison",
        bids_name="contrast-{label}_stat-logbf_statmap",
        for_group="log_bf",
    ),
    Output(
        "score-{name}",
        MAP,
        attrgetter("comparison.score"),
        "regions comparison",
        bids_name="contrast-{label}_stat-z_statmap",
        for_group="score",
    ),
    Output(
        "unique_score-{name}",
        MAP,
        attrgetter("comparison.unique_score"),
        "regions comparison has_rivals",
        bids_name="contrast-{label}_stat-z_desc-unique_statmap",
        for_group="unique_score",
    ),
    Output(
        "pvalue-{name}",
        MAP,
        attrgetter("comparison.pvalue"),
        "regions comparison",
        bids_name="contrast-{label}_stat-p_statmap",
        outside=np.nan,
    ),
    Output(
        "corrected_pvalue-{name}",
        MAP,
        attrgetter("comparison.corrected_pvalue"),
        "regions comparison",
        bids_name="contrast-{label}_stat-p_desc-corrected_statmap",
        outside=np.nan,
    ),
    _statistic("explained", attrgetter("comparison.explained"), "regions comparison"),
    _statistic("total", attrgetter("comparison.total"), "regions comparison"),
    _statistic("unique_explained", attrgetter("comparison.unique_explained"), "regions comparison"),
    _statistic("unique_total", attrgetter("comparison.unique_total"), "regions comparison"),
    Output(
        "distance-{name}",
        MAP,
        distances.column("distance"),
        "regions contrasts",
        bids_name="contrast-{label}_stat-distance_statmap",
        for_group="distance",
    ),
    Output(
        "score-{name}",
        MAP,
        distances.column("z"),
        "regions contrasts",
        bids_name="contrast-{label}_stat-z_statmap",
        for_group="distance_score",
    ),
    Output(
        "pvalue-{name}",
        MAP,
        distances.column("pvalue"),
        "regions contrasts",
        bids_name="contrast-{label}_stat-p_statmap",
        outside=np.nan,
    ),
    Output(
        "corrected_pvalue-{name}",
        MAP,
        distances.column("corrected_pvalue"),
        "regions contrasts",
        bids_name="contrast-{label}_stat-p_desc-corrected_statmap",
        outside=np.nan,
    ),
    Output(REGION_SUMMARIES, ARCHIVE, attrgetter("region_summaries")),
    Output("hypotheses.tsv", TABLE, subject.hypotheses_overview, "is_searchlight comparison"),
    Output("hypotheses.tsv", TABLE, subject.hypotheses_by_region, "is_atlas comparison"),
    Output("regions.tsv", TABLE, subject.regions, "is_atlas fit"),
    Output("corrected.tsv", TABLE, subject.corrected_pvalues, "is_atlas response_test"),
    _statistic("regions", attrgetter("regions.names"), "is_atlas"),
    _statistic("shown", attrgetter("regions.shown"), "is_atlas"),
]

GROUP = [
    Output(REPORT, PAGE, group_report),
    Output("subjects.tsv", TABLE, group.subjects, "quality"),
    Output("intervals.tsv", TABLE, group.intervals, "similarity"),
    Output("shares.tsv", TABLE, group.differences, "differences"),
    Output("sharepairs.tsv", TABLE, group.differences_by_pair, "differences"),
    Output("distances.tsv", TABLE, distances.pairs, "distances"),
    # One mask
    Output("rdm.tsv", MATRIX, distances.rdm, "is_mask distances"),
    Output("contrasts.tsv", TABLE, distances.contrasts, "contrasts"),
    Output("robustness.tsv", TABLE, comparison.robustness, "comparison"),
    Output("similarity.tsv", MATRIX, group.mean_similarity, "is_mask similarity"),
    Output("hypotheses.tsv", TABLE, comparison.hypotheses, "comparison"),
    Output("pairwise.tsv", TABLE, comparison.pairwise, "comparison has_rivals"),
    Output("evidence.tsv", TABLE, group.evidence, "comparison"),
    Output("items.tsv", TABLE, group.items, "comparison"),
    # An atlas or a searchlight
    MASK,
    Output("desc-mean_similarity.tsv", MATRIX, group.mean_similarity, "regions similarity"),
    Output(
        "similarity",
        MAP,
        group.similarity_maps,
        "region_means similarity",
        bids_name="stat-similarity_statmap",
    ),
    Output("volumes.tsv", TABLE, subject.pair_volumes, "region_means similarity"),
    Output(
        "signal_fraction",
        MAP,
        attrgetter("region_means.signal_fraction"),
        "region_means",
        bids_name="stat-signalfraction_statmap",
    ),
    Output("regions.tsv", TABLE, group.regions, "is_atlas region_means"),
    Output("hypotheses.tsv", TABLE, group.hypotheses_by_place, "hypothesis_maps"),
    Output("peaks.tsv", TABLE, lambda result: group.peaks(result.peaks), "peaks"),
    Output(
        "robustness.tsv",
        TABLE,
        lambda x: distances.indexed(x.region_robustness),
        "region_robustness",
    ),
    Output("contrasts.tsv", TABLE, distances.contrasts_by_place, "contrast_maps"),
    Output(
        "distance-{name}",
        MAP,
        lambda result: {name: one.distance.mean for name, one in result.contrast_maps.items()},
        "contrast_maps",
        bids_name="contrast-{label}_stat-distance_statmap",
    ),
    *_test_maps("{label}", "contrast_maps", group.of_contrast_tests, _SIGN_FLIPS),
    *_test_maps("response", "response_test", group.of_response_test, _SIGN_FLIPS),
    Output(
        "evidence-{name}",
        MAP,
        lambda result: {name: one.log_bf.mean for name, one in result.hypothesis_maps.items()},
        "hypothesis_maps",
        bids_name="contrast-{label}_stat-logbf_statmap",
    ),
    Output(
        "contrast-{label}_stat-share_statmap",
        MAP,
        lambda result: {name: one.share for name, one in result.hypothesis_maps.items()},
        "hypothesis_maps",
    ),
    *_test_maps("{label}", "hypothesis_maps", group.of_tests, _SIGN_FLIPS),
    *_test_maps("{label}Unique", "hypothesis_maps has_rivals", group.of_unique_tests, _SIGN_FLIPS),
    *_test_maps("{label}Share", "regions differences", group.of_differences, _JACKKNIFE),
    *_test_maps(
        "{label}UniqueShare",
        "regions differences has_rivals",
        group.of_unique_differences,
        _JACKKNIFE,
    ),
    Output(
        "contrast-{label}Share_stat-p_desc-fdr_statmap",
        MAP,
        attrgetter("differences.fdr_pvalues"),
        "regions differences",
        outside=np.nan,
    ),
    Output("sharepeaks.tsv", TABLE, lambda x: group.peaks(x.differences.peaks), "differences"),
]

ALIGNED_RUNS = Output("{name}_desc-aligned_bold", RUN, alignment.aligned_runs)

ALIGNMENT = [
    Output(REPORT, PAGE, alignment_report, "is_first_rank"),
    Output("model.npz", ARCHIVE, subject.saved_model, "is_first_rank is_whole"),
    Output("model-rank-{number}.npz", ARCHIVE, lambda x: {str(x.rank): x.fit}, "is_divided"),
    Output("subjects.tsv", TABLE, alignment.subjects, "is_first_rank"),
    Output(
        "shared_response.tsv", TABLE, alignment.shared_response, "is_first_rank has_named_features"
    ),
    Output("regions.tsv", TABLE, alignment.regions, "is_first_rank is_atlas"),
    Output("mask", MAP, _mask, "is_first_rank space"),
    Output("gain", MAP, attrgetter("gain"), "is_first_rank"),
    Output("loadings-{number}", MAP, alignment.loadings, "is_mask"),
    ALIGNED_RUNS,
]

TRIALS = [
    MASK,
    Output(REPORT, PAGE, trials_report),
    Output("betas", MAP, trials.betas, bids_name="stat-effect_statmap"),
    Output("patterns", MAP, trials.patterns, "has_patterns", bids_name="desc-whitened_statmap"),
    Output("trials.tsv", TABLE, trials.events),
    Output("delay", MAP, attrgetter("delay"), bids_name="stat-delay_statmap"),
    Output("width", MAP, lambda result: result.fit.shape_[0], bids_name="stat-width_statmap"),
    Output("reliability", MAP, attrgetter("reliability"), bids_name="stat-reliability_statmap"),
    Output("decoding.tsv", TABLE, trials.decoding, "decoding"),
    Output("confusions.tsv", TABLE, trials.confusions, "decoding"),
]
