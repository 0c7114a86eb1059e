"""One fit of a whole mask: its tables, maps and report."""

import warnings
from argparse import Namespace
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from ... import plotting
from ..._core.statistics.chance import without_response
from ..._core.statistics.corrections import LEVEL
from ..._report.brain_map import add_map
from ..._report.figures import NO_RESPONSE, plot_in_grey, plot_intervals
from ..._report.page import Explained, Report
from ..._report.verdicts import whole_verdict
from ...io import Patterns, Study
from ...reprsimil import MNRSA, CrossValidation
from .. import hypotheses
from ..output import check_room
from ..question import Question
from ..tsv import write_matrix, write_tsv
from .delay import describe_lag
from .findings import DELAY, Findings, add_centred, add_inputs, new_report
from .inputs import for_fit, space_of


def write_whole(
    draft: Path,
    model: MNRSA,
    study: Study,
    question: Question,
    arguments: Namespace,
    facts: dict[str, Any],
) -> Findings:
    fitted, is_single = for_fit(study, arguments), arguments.single_trials
    check_room(draft, study.mask, n_maps=fitted.design.shape[1], copies=3)
    model.fit(*fitted.arrays)
    test = model.null_test(*fitted.arrays, arguments.surrogates) if arguments.null_test else None
    chance = _fit_to_noise(model, fitted) if test else None
    _write_files(draft, model, study)

    facts = facts | _fit_facts(model, study, chance)
    report = new_report("Representational similarity", whole_verdict(test), facts, study, arguments)
    timed = model if is_single else clone(model).set_params(lag=model.lag_, shape=model.shape_)
    summary = timed.crossvalidate(*study.arrays)
    add_crossvalidated(draft, report, summary, study, arguments)
    if test:
        caption = "The design against shifted copies of it. With noise alone it lies among them."
        report.add_figure(caption, plotting.plot_null_distribution, test)
    responds = not test or test.pvalue <= LEVEL
    if not is_single:
        write_matrix(draft / "similarity.tsv", model.conditions_.tolist(), model.C_)
        _add_similarity(report, model, chance, responds)
        _add_intervals(draft, report, model, study, arguments.resamples)
    if question:
        comparison = timed.compare(question.bare, *study.arrays, **question.options)
        hypotheses.write_subject(draft, report, comparison, question, study.condition_table)
    add_inputs(report, model, study, arguments)
    caption = (
        "Each voxel's signal-to-noise ratio (SNR) over the typical voxel's, where it is above two. "
        "Noise alone can spread it that far."
    )
    high, caveat = model.nSNR_ * (model.nSNR_ > 2), "" if responds else NO_RESPONSE
    add_map(report, caption, space_of(study, arguments), high, caveat)
    report.add_figure("The course of the fit: it should level off.", plotting.plot_objective, model)
    similarity, pvalue = (
        np.empty((0, 0)) if is_single else model.C_,
        test.pvalue if test else np.nan,
    )
    return Findings(report, model, similarity, model.signal_fraction_, pvalue, summary=summary)


def add_crossvalidated(
    draft: Path,
    report: Report,
    summary: CrossValidation,
    study: Study | Patterns,
    arguments: Namespace,
) -> None:
    """Lead with what noise cannot bias. For single trials, it is the only similarity."""
    report.add_heading("Similarity")
    if len(names := list(map(str, summary.conditions))) > 1:
        file = "similarity.tsv" if arguments.single_trials else "crossvalidated.tsv"
        write_matrix(draft / file, names, summary.centred)
        add_centred(report, summary, study)


def _fit_to_noise(model: MNRSA, study: Study) -> MNRSA | None:
    """Return None if the shifted design happens to be one that cannot be fitted."""
    fitted = model.design_, model.beta_, study.scan_onsets
    data, design = without_response(study.data, *fitted, model.random_state)
    twin = clone(model).set_params(lag=0, n_nureg=model.n_nureg_, verbose=False)
    try:
        with warnings.catch_warnings(action="ignore"):
            named = pd.DataFrame(design, columns=study.design.columns)
            return twin.fit(data, named, study.nuisance, study.scan_onsets)
    except ValueError:
        return None


def _write_files(draft: Path, model: MNRSA, study: Study) -> None:
    names = model.conditions_.tolist()
    model.save(draft / "model.npz")
    write_tsv(draft / "volumes.tsv", ["volume", "condition"], enumerate(names))
    study.save_map(model.nSNR_, draft / "snr")
    study.save_map(model.beta_, draft / "beta", names=names)


def _fit_facts(model: MNRSA, study: Study, chance: MNRSA | None) -> dict[str, Any]:
    floor = f"gave {chance.signal_fraction_:.2%} here" if chance else "gives a little above zero"
    fraction = f"The signal fraction, in the average voxel. Noise alone {floor}."
    shared = "Noise that voxels share, such as breathing, which the fit sets aside."
    return {
        "Constant voxels, left out": int((model.sigma_ == 0).sum()),
        "Delay of the response": Explained(
            describe_lag(model.lag_, study, model.lag == "auto"), DELAY
        ),
        "Learned nuisance time courses": Explained(model.n_nureg_, shared),
        "Variance that the design explains": Explained(f"{model.signal_fraction_:.2%}", fraction),
        "Converged": f"{'yes' if model.converged_ else 'no'}, after {model.n_iter_} iterations",
    }


def _add_similarity(report: Report, model: MNRSA, chance: MNRSA | None, responds: bool) -> None:
    report.add_heading("The fitted correlations")
    caption = (
        "The correlation between whole patterns: 1 for the same, 0 for unrelated. A response that "
        "all conditions share raises every entry."
    )
    if responds:
        report.add_figure(caption, plotting.plot_similarity, model)
        caption = "Similar conditions lie near each other. Noise alone gives such a layout too."
        report.add_figure(caption, plotting.plot_embedding, model)
    else:
        report.add_figure(caption, partial(plot_in_grey, title=NO_RESPONSE), model)
    if chance:
        caption = (
            "What noise alone gives: the same fit, with the response removed and the design "
            "shifted. Strong structure is by itself no sign of a response."
        )
        report.add_figure(caption, partial(plot_in_grey, title="Noise alone"), chance)


def _add_intervals(draft: Path, report: Report, model: MNRSA, study: Study, count: int) -> None:
    if len(names := list(map(str, model.conditions_))) < 2:
        return
    if not count:
        report.add_text("For an interval around each similarity, pass --resamples 20.")
        return
    matrices = model.C_, *model.similarity_interval(*study.arrays, n_resamples=count)
    pairs = combinations(range(len(names)), 2)
    rows = ([names[i], names[j], *(matrix[i, j] for matrix in matrices)] for i, j in pairs)
    write_tsv(draft / "intervals.tsv", ["first", "second", "similarity", "lower", "upper"], rows)
    caption = (
        f"Each similarity's 95% interval, from {count} fits of responses like these, planted in "
        "this subject's noise. Grey ones include zero, as nearly all do with noise alone."
    )
    report.add_figure(caption, partial(plot_intervals, conditions=names), matrices, wide=True)
