"""A methods paragraph that says what was done, with its references."""

from ..report import Report
from .cohort import Cohort

_REFERENCES = {
    "Abraham et al., 2014": "Abraham A, Pedregosa F, Eickenberg M, et al. (2014). Machine learning "
    "for neuroimaging with scikit-learn. Frontiers in Neuroinformatics 8, 14.",
    "Esteban et al., 2019": "Esteban O, Markiewicz CJ, Blair RW, et al. (2019). fMRIPrep: a robust "
    "preprocessing pipeline for functional MRI. Nature Methods 16, 111-116.",
    "Cai et al., 2019": "Cai MB, Schuck NW, Pillow JW, Niv Y (2019). Representational structure or "
    "task structure? Bias in neural representational similarity analysis and a Bayesian method for "
    "reducing bias. PLoS Computational Biology 15, e1006299.",
    "Fieller, 1954": "Fieller EC (1954). Some problems in interval estimation. Journal of the "
    "Royal Statistical Society B 16, 175-185.",
    "Gavish and Donoho, 2014": "Gavish M, Donoho DL (2014). The optimal hard threshold for "
    "singular values is 4/sqrt(3). IEEE Transactions on Information Theory 60, 5040-5053.",
    "Kriegeskorte et al., 2006": "Kriegeskorte N, Goebel R, Bandettini P (2006). Information-based "
    "functional brain mapping. PNAS 103, 3863-3868.",
    "Nichols and Holmes, 2002": "Nichols TE, Holmes AP (2002). Nonparametric permutation tests for "
    "functional neuroimaging: a primer with examples. Human Brain Mapping 15, 1-25.",
    "Shvartsman et al., 2018": "Shvartsman M, Sundaram N, Aoi M, Charles A, Willke T, Cohen J "
    "(2018). Matrix-normal models for fMRI analysis. AISTATS. arXiv:1711.03058.",
}


def add_methods(report: Report, cohort: Cohort, hypotheses: list[str]) -> None:
    parts = [_data(cohort), _design(cohort), _nuisance(cohort), _model(cohort)]
    text = " ".join([*parts, *_inference(cohort, hypotheses)])
    report.add_heading("Methods")
    report.add_text(text)
    report.add_list(full for short, full in _REFERENCES.items() if short in text)


def _data(cohort: Cohort) -> str:
    tool, names = cohort.members[0].record.summary["preprocessing"], cohort.names
    by = " ".join(str(tool[key]) for key in ("Name", "Version") if key in tool)
    cited = " (Esteban et al., 2019)" * ("fmriprep" in by.lower())
    return (
        f"Data of {len(cohort.members)} subjects in the task {names.task}"
        f"{f', preprocessed with {by}{cited},' * bool(by)} were analysed in the space "
        f"{names.space} with brainiak_matnormal {cohort.settings['version']}."
    )


def _design(cohort: Cohort) -> str:
    settings = cohort.settings
    learned = "delay" if cohort.outdated else "delay, width and undershoot"
    shape, lag = {"glover": "Glover's", "spm": "SPM's"}[settings["hrf"]], settings["lag"]
    delay = f", whose {learned} each subject's data then set" if lag == "auto" else ""
    delay = delay or f", and delayed by {lag:g} s" * bool(lag)
    return (
        f"Each condition's events were convolved with {shape} haemodynamic response, as nilearn "
        f"has it (Abraham et al., 2014){delay}."
    )


def _nuisance(cohort: Cohort) -> str:
    settings, parts = cohort.settings, ["a baseline"]
    if count := sum(member.record.summary["has_confounds"] for member in cohort.members):
        chosen = []
        if settings["confound_strategy"]:
            chosen.append(
                f"the confounds of the strategy '{' '.join(settings['confound_strategy'])}'"
            )
        if settings["confound_columns"]:
            chosen.append(f"the confounds {', '.join(settings['confound_columns'])}")
        parts += [*(chosen or ["the motion parameters"]), "one for each non-steady-state volume"]
    if settings["high_pass"]:
        parts.append(f"cosine drifts below {settings['high_pass']:g} Hz")
    some = f" Only {count} subjects had confounds." * (0 < count < len(cohort.members))
    return f"Each run had these nuisance regressors: {'; '.join(parts)}.{some}"


def _model(cohort: Cohort) -> str:
    settings = cohort.settings
    where = "the mask" if settings["mask"] else "the whole brain"
    if settings["atlas"] is not None:
        where = "each region of an atlas"
    elif settings["searchlight"] is not None:
        where = (
            f"a searchlight of radius {settings['searchlight']:g} mm (Kriegeskorte et al., 2006)"
        )
    count = f"the first {settings['n_nureg']}"
    if settings["n_nureg"] is None:
        count = "those above the noise (Gavish and Donoho, 2014)"
    rank = f", at a rank of at most {settings['rank']}" * bool(settings["rank"])
    noise = (
        "first-order autoregressive noise" if cohort.outdated else "a smooth spectrum of the noise"
    )
    return (
        f"The covariance of the conditions' response patterns was estimated from the time series "
        f"in {where}{rank}, by the package's default model. It differs from matrix-normal "
        "representational similarity analysis (Shvartsman et al., 2018) in giving each voxel a "
        f"signal-to-noise ratio of its own (Cai et al., 2019). Time was whitened under {noise}. Of "
        f"the residuals' principal components, {count} were taken as shared noise that may also "
        "hold a response. The covariance was expressed as correlations, which were averaged over "
        "subjects."
    )


def _inference(cohort: Cohort, hypotheses: list[str]) -> list[str]:
    sentences, maps = [], []
    if not cohort.outdated:
        sentences.append(
            "Their 95% intervals were those of the mean second moment, estimated from products "
            "between runs (Fieller, 1954), and were widened to hold the mean correlation."
        )
    if cohort.settings["null_test"]:
        maps.append("the response's standard score among the shifted designs")
        sentences.append(
            "Each subject's response was tested by ranking the whitened variance that the design "
            f"explained among that of {cohort.settings['surrogates']} designs that were shifted "
            "circularly within runs."
        )
    if hypotheses and not cohort.outdated:
        maps.append("each hypothesis's standard score")
        sentences.append(
            f"For each hypothesis ({', '.join(hypotheses)}), products of whitened patterns between "
            "runs were regressed on it, beside independent patterns and one common to all "
            "conditions, which gave a standard score for each subject."
        )
        if not cohort.is_by_region:
            sentences.append(
                "The scores were tested by one-sided t-tests, and pairs by paired t-tests with "
                "Holm's correction. The noise ceiling is the score of the subjects' mean free "
                "structure, without and with the subject."
            )
    if cohort.is_by_region and maps:
        sentences.append(
            f"Maps of {' and of '.join(maps)} were tested by flipping the subjects' signs, and "
            "each map's family-wise error was controlled by the maximum statistic (Nichols and "
            "Holmes, 2002)."
        )
    return sentences
