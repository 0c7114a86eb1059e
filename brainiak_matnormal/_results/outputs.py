"""The tables of outputs: every file that a command writes, and all that the group level reads.

They determine what is written, which names are checked before a fit, and ``.bidsignore``. Each
row is an `Output`: the file's name, its kind, the function that takes its content from the result,
and the attributes that the result must have.
"""

from collections.abc import Callable
from functools import partial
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
    """Return an output that is stored only in ``statistics.npz``, for the group level."""
    return Output(name, STATISTIC, take, needs=needs, for_group=name)


def _test_maps(
    contrast: str, needs: str, take: Callable[..., Any], statistics: dict[str, str]
) -> list[Output]:
    """Return a map for each statistic of a group test.

    `statistics` maps the test's attributes to their names in BIDS, and ``take(result, attribute)``
    returns the values of one of them.
    """
    return [
        Output(
            name=f"contrast-{contrast}_stat-{bids_statistic}_statmap",
            kind=MAP,
            take=partial(take, attribute=attribute),
            needs=needs,
            outside=np.nan if attribute.endswith("pvalue") else 0.0,
        )
        for attribute, bids_statistic in statistics.items()
    ]


#: The statistics of a sign-flip permutation test, and their names in BIDS.
_SIGN_FLIPS = {
    "t": "t",
    "pvalue": "p",
    "tfce": "tfce",
    "corrected_pvalue": "p_desc-corrected",
    "fdr_pvalue": "p_desc-fdr",
    "tfce_pvalue": "p_desc-tfce",
}

#: The statistics of a jackknife test of a difference in shares, and their names in BIDS.
_JACKKNIFE = {
    "estimate": "effect",
    "se": "se",
    "pvalue": "p",
    "corrected_pvalue": "p_desc-corrected",
}

MASK = Output("mask", MAP, _mask, needs="space", bids_name="desc-fitted_mask")

#: The outputs of ``rsa``, of ``patterns``, and of the participant level of ``bids``.
SUBJECT = [
    MASK,
    Output(REPORT, PAGE, subject_report),
    Output("model.npz", ARCHIVE, subject.saved_model, needs="fit"),
    Output(CROSSVALIDATION, ARCHIVE, attrgetter("crossvalidation")),
    _statistic("similarity", subject.similarity_or_empty),
    _statistic("condition_table", subject.condition_table_as_json),
    Output("distances.tsv", TABLE, distances.pairs, needs="distances"),
    Output("contrasts.tsv", TABLE, distances.contrasts, needs="contrasts"),
    # One mask
    Output("rdm.tsv", MATRIX, distances.rdm, needs="is_mask distances"),
    Output("robustness.tsv", TABLE, comparison.robustness, needs="is_mask comparison"),
    Output("similarity.tsv", MATRIX, subject.similarity_matrix, needs="is_mask"),
    Output("crossvalidated.tsv", MATRIX, subject.centred_products, needs="is_mask similarity"),
    Output("intervals.tsv", TABLE, subject.intervals, needs="intervals"),
    Output("volumes.tsv", TABLE, subject.beta_volumes, needs="is_mask has_time_series"),
    Output(
        "beta",
        MAP,
        lambda result: Maps(result.fit.beta_, result.fit.conditions_.tolist()),
        needs="is_mask has_time_series",
        bids_name="stat-effect_statmap",
    ),
    Output(
        "snr",
        MAP,
        attrgetter("fit.nSNR_"),
        needs="is_mask has_time_series",
        bids_name="stat-snr_statmap",
    ),
    Output("hypotheses.tsv", TABLE, comparison.hypotheses, needs="is_mask comparison"),
    Output("pairwise.tsv", TABLE, comparison.pairwise, needs="is_mask comparison has_rivals"),
    Output("items.tsv", TABLE, subject.items, needs="is_mask comparison"),
    _statistic("hypotheses", subject.hypothesis_moments, needs="has_summaries"),
    _statistic("controls", subject.control_moments, needs="has_summaries"),
    _statistic("counted_pairs", attrgetter("data.question.pairs"), needs="has_summaries"),
    # An atlas or a searchlight
    Output(
        "similarity",
        MAP,
        subject.similarity_maps,
        needs="regions similarity",
        bids_name="stat-similarity_statmap",
    ),
    _statistic("pairs", subject.pair_similarities_as_float32, needs="regions similarity"),
    Output("volumes.tsv", TABLE, subject.pair_volumes, needs="regions similarity"),
    Output(
        "mean_similarity.tsv",
        MATRIX,
        lambda result: Matrix(result.conditions, result.similarity),
        needs="regions similarity",
        bids_name="desc-mean_similarity.tsv",
    ),
    Output(
        "signal_fraction",
        MAP,
        attrgetter("fit.signal_fraction_"),
        needs="regions fit",
        bids_name="stat-signalfraction_statmap",
        for_group="signal_fraction",
    ),
    _statistic("response", attrgetter("response_test.statistic"), needs="regions response_test"),
    Output(
        "pvalue",
        MAP,
        attrgetter("response_test.pvalue"),
        needs="regions response_test",
        bids_name="stat-p_statmap",
        outside=np.nan,
    ),
    Output(
        "corrected_pvalue",
        MAP,
        attrgetter("response_test.corrected_pvalue"),
        needs="regions response_test",
        bids_name="stat-p_desc-corrected_statmap",
        outside=np.nan,
    ),
    Output(
        "evidence-{name}",
        MAP,
        attrgetter("comparison.log_bf"),
        needs="regions comparison",
        bids_name="contrast-{label}_stat-logbf_statmap",
        for_group="log_bf",
    ),
    Output(
        "score-{name}",
        MAP,
        attrgetter("comparison.score"),
        needs="regions comparison",
        bids_name="contrast-{label}_stat-z_statmap",
        for_group="score",
    ),
    Output(
        "unique_score-{name}",
        MAP,
        attrgetter("comparison.unique_score"),
        needs="regions comparison has_rivals",
        bids_name="contrast-{label}_stat-z_desc-unique_statmap",
        for_group="unique_score",
    ),
    Output(
        "pvalue-{name}",
        MAP,
        attrgetter("comparison.pvalue"),
        needs="regions comparison",
        bids_name="contrast-{label}_stat-p_statmap",
        outside=np.nan,
    ),
    Output(
        "corrected_pvalue-{name}",
        MAP,
        attrgetter("comparison.corrected_pvalue"),
        needs="regions comparison",
        bids_name="contrast-{label}_stat-p_desc-corrected_statmap",
        outside=np.nan,
    ),
    _statistic("explained", attrgetter("comparison.explained"), needs="regions comparison"),
    _statistic("total", attrgetter("comparison.total"), needs="regions comparison"),
    _statistic(
        "unique_explained", attrgetter("comparison.unique_explained"), needs="regions comparison"
    ),
    _statistic("unique_total", attrgetter("comparison.unique_total"), needs="regions comparison"),
    Output(
        "distance-{name}",
        MAP,
        distances.column("distance"),
        needs="regions contrasts",
        bids_name="contrast-{label}_stat-distance_statmap",
        for_group="distance",
    ),
    Output(
        "score-{name}",
        MAP,
        distances.column("z"),
        needs="regions contrasts",
        bids_name="contrast-{label}_stat-z_statmap",
        for_group="distance_score",
    ),
    Output(
        "pvalue-{name}",
        MAP,
        distances.column("pvalue"),
        needs="regions contrasts",
        bids_name="contrast-{label}_stat-p_statmap",
        outside=np.nan,
    ),
    Output(
        "corrected_pvalue-{name}",
        MAP,
        distances.column("corrected_pvalue"),
        needs="regions contrasts",
        bids_name="contrast-{label}_stat-p_desc-corrected_statmap",
        outside=np.nan,
    ),
    Output(REGION_SUMMARIES, ARCHIVE, attrgetter("region_summaries")),
    Output("hypotheses.tsv", TABLE, subject.hypotheses_overview, needs="is_searchlight comparison"),
    Output("hypotheses.tsv", TABLE, subject.hypotheses_by_region, needs="is_atlas comparison"),
    Output("regions.tsv", TABLE, subject.regions, needs="is_atlas fit"),
    Output("corrected.tsv", TABLE, subject.corrected_pvalues, needs="is_atlas response_test"),
    _statistic("regions", attrgetter("regions.names"), needs="is_atlas"),
    _statistic("shown", attrgetter("regions.shown"), needs="is_atlas"),
]

#: The outputs of the group level of ``bids``.
GROUP = [
    Output(REPORT, PAGE, group_report),
    Output("subjects.tsv", TABLE, group.subjects, needs="quality"),
    Output("intervals.tsv", TABLE, group.intervals, needs="similarity"),
    Output("shares.tsv", TABLE, group.differences, needs="differences"),
    Output("sharepairs.tsv", TABLE, group.differences_by_pair, needs="differences"),
    Output("distances.tsv", TABLE, distances.pairs, needs="distances"),
    # One mask
    Output("rdm.tsv", MATRIX, distances.rdm, needs="is_mask distances"),
    Output("contrasts.tsv", TABLE, distances.contrasts, needs="contrasts"),
    Output("robustness.tsv", TABLE, comparison.robustness, needs="comparison"),
    Output("similarity.tsv", MATRIX, group.mean_similarity, needs="is_mask similarity"),
    Output("hypotheses.tsv", TABLE, comparison.hypotheses, needs="comparison"),
    Output("pairwise.tsv", TABLE, comparison.pairwise, needs="comparison has_rivals"),
    Output("evidence.tsv", TABLE, group.evidence, needs="comparison"),
    Output("items.tsv", TABLE, group.items, needs="comparison"),
    # An atlas or a searchlight
    MASK,
    Output("desc-mean_similarity.tsv", MATRIX, group.mean_similarity, needs="regions similarity"),
    Output(
        "similarity",
        MAP,
        group.similarity_maps,
        needs="region_means similarity",
        bids_name="stat-similarity_statmap",
    ),
    Output("volumes.tsv", TABLE, subject.pair_volumes, needs="region_means similarity"),
    Output(
        "signal_fraction",
        MAP,
        attrgetter("region_means.signal_fraction"),
        needs="region_means",
        bids_name="stat-signalfraction_statmap",
    ),
    Output("regions.tsv", TABLE, group.regions, needs="is_atlas region_means"),
    Output("hypotheses.tsv", TABLE, group.hypotheses_by_place, needs="hypothesis_maps"),
    Output("peaks.tsv", TABLE, group.peaks, needs="peaks"),
    Output(
        "robustness.tsv",
        TABLE,
        lambda result: distances.indexed(result.region_robustness),
        needs="region_robustness",
    ),
    Output("contrasts.tsv", TABLE, distances.contrasts_by_place, needs="contrast_maps"),
    Output(
        "distance-{name}",
        MAP,
        group.distance_maps,
        needs="contrast_maps",
        bids_name="contrast-{label}_stat-distance_statmap",
    ),
    *_test_maps("{label}", "contrast_maps", group.of_contrast_tests, _SIGN_FLIPS),
    *_test_maps("response", "response_test", group.of_response_test, _SIGN_FLIPS),
    Output(
        "evidence-{name}",
        MAP,
        group.evidence_maps,
        needs="hypothesis_maps",
        bids_name="contrast-{label}_stat-logbf_statmap",
    ),
    Output("contrast-{label}_stat-share_statmap", MAP, group.share_maps, needs="hypothesis_maps"),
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
        needs="regions differences",
        outside=np.nan,
    ),
    Output("sharepeaks.tsv", TABLE, group.difference_peaks, needs="differences"),
]

ALIGNED_RUNS = Output("{name}_desc-aligned_bold", RUN, alignment.aligned_runs)

#: The outputs of ``srm``.
ALIGNMENT = [
    Output(REPORT, PAGE, alignment_report, needs="is_first_rank"),
    Output("model.npz", ARCHIVE, subject.saved_model, needs="is_first_rank is_whole"),
    Output("model-rank-{number}.npz", ARCHIVE, alignment.model_of_rank, needs="is_divided"),
    Output("subjects.tsv", TABLE, alignment.subjects, needs="is_first_rank"),
    Output(
        "shared_response.tsv",
        TABLE,
        alignment.shared_response,
        needs="is_first_rank has_named_features",
    ),
    Output("regions.tsv", TABLE, alignment.regions, needs="is_first_rank is_atlas"),
    Output("mask", MAP, _mask, needs="is_first_rank space"),
    Output("gain", MAP, attrgetter("gain"), needs="is_first_rank"),
    Output("loadings-{number}", MAP, alignment.loadings, needs="is_mask"),
    ALIGNED_RUNS,
]

#: The outputs of ``trials``.
TRIALS = [
    MASK,
    Output(REPORT, PAGE, trials_report),
    Output("betas", MAP, trials.betas, bids_name="stat-effect_statmap"),
    Output(
        "patterns", MAP, trials.patterns, needs="has_patterns", bids_name="desc-whitened_statmap"
    ),
    Output("trials.tsv", TABLE, trials.events),
    Output("delay", MAP, attrgetter("delay"), bids_name="stat-delay_statmap"),
    Output("width", MAP, lambda result: result.fit.shape_[0], bids_name="stat-width_statmap"),
    Output("reliability", MAP, attrgetter("reliability"), bids_name="stat-reliability_statmap"),
    Output("decoding.tsv", TABLE, trials.decoding, needs="decoding"),
    Output("confusions.tsv", TABLE, trials.confusions, needs="decoding"),
]
