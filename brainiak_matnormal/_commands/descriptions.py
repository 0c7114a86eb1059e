"""What ``--help`` says of each command, above and below its options."""

from typing import NamedTuple


class Description(NamedTuple):
    """The texts of one command's ``--help``.

    Attributes
    ----------
    summary : str
        One line, for the list of commands.
    usage : str or None
        The arguments that are required. None lets argparse list them all.
    paragraphs : list of str
        What the command does, and what it writes.
    examples : dict of str to str
        What each example does, and its command line without the program's name.
    """

    summary: str
    usage: str | None
    paragraphs: list[str]
    examples: dict[str, str]


PROGRAM = (
    "Matrix-normal models for fMRI: representational similarity analysis (RSA), single-trial "
    "betas and shared response models. Each analysis reads images and tables, and writes maps, "
    "tables and an HTML report."
)

RSA = Description(
    summary="Run RSA on one subject's time series.",
    usage="--bold FILE ... --events FILE ... --out DIR [options]",
    paragraphs=[
        "Run representational similarity analysis (RSA) on one subject's preprocessed runs. The "
        "command estimates how similar the conditions' response patterns are, directly from the "
        "time series, in one mask, in each region of an atlas, or in a searchlight. It also "
        "computes crossnobis distances, and tests the model RDMs and contrasts that you give it.",
        "It writes tables, maps and report.html to --out; open the report first. For all subjects "
        "of a BIDS study, use the command 'bids'. For the betas of a GLM, use 'patterns'.",
    ],
    examples={
        "Estimate the similarity matrix and the RDM of one ROI": (
            "rsa --bold run-*_bold.nii.gz --events run-*_events.tsv --mask roi.nii.gz "
            "--high-pass 0.01 --out results"
        ),
        "Compare two model RDMs in a searchlight with a radius of 6 mm": (
            "rsa --bold run-*_bold.nii.gz --events run-*_events.tsv --searchlight 6 "
            "--hypotheses animacy.tsv shape.tsv --out results"
        ),
    },
)

BIDS = Description(
    summary="Run RSA on each subject of a BIDS study, and then on the group.",
    usage="RAW OUT {participant,group} [options]",
    paragraphs=[
        "Run representational similarity analysis (RSA) on a BIDS study that was preprocessed "
        "with fMRIPrep. Run the command twice. The level 'participant' finds each subject's runs, "
        "events, confounds and brain masks, and fits them as the command 'rsa' does. The level "
        "'group' then tests the RDMs, hypotheses and contrasts across subjects.",
        "Results and reports go to OUT/sub-LABEL and OUT/group. A subject who fails does not stop "
        "the others. The group level takes the settings of the fit from the subjects' results, so "
        "you need not repeat them. For one mask, you may give hypotheses and contrasts at either "
        "level; for an atlas or a searchlight, give them at the participant level. In the path of "
        "a hypothesis, {subject} stands for each subject's label.",
    ],
    examples={
        "Fit each subject in one ROI, and compare two model RDMs": (
            "bids study results participant --task faces --mask roi.nii.gz "
            "--hypotheses animacy.tsv shape.tsv"
        ),
        "Then test the group, and whether the result depends on the diagnosis": (
            "bids study results group --between diagnosis"
        ),
    },
)

PATTERNS = Description(
    summary="Run RSA on one subject's beta images from a GLM.",
    usage="--images FILE ... --out DIR [options]",
    paragraphs=[
        "Run representational similarity analysis (RSA) on one subject's betas from SPM, FSL, "
        "AFNI, GLMsingle, nilearn or any other GLM. The command estimates the similarity matrix "
        "and the crossnobis distances, and tests the model RDMs and contrasts that you give it. "
        "Its tests are cross-validated over runs, so it needs a beta for each condition in each "
        "run, or for each trial, and not their average over runs.",
        "It writes tables, maps and report.html to --out; open the report first.",
    ],
    examples={
        "Analyse the betas in SPM's folder 'glm' in one ROI": (
            "patterns --images glm --mask roi.nii.gz --out results/sub-01"
        ),
        "Test a model RDM in each region, with a table that describes the betas": (
            "patterns --images betas.nii.gz --table betas.tsv --atlas rois.nii.gz "
            "--hypotheses animacy.tsv --out results/sub-01"
        ),
    },
)

TRIALS = Description(
    summary="Estimate a beta image for every trial, and decode from them.",
    usage="(--bold FILE ... --events FILE ... | --bids RAW)\n           --out DIR [options]",
    paragraphs=[
        "Estimate a beta image for every trial, for one subject or for each subject of a BIDS "
        "study. By default, the delay and width of each voxel's HRF are learned from the data. "
        "With --mask or --atlas, the command also writes the trials' patterns whitened by the "
        "noise covariance, and can decode a column of the events from them.",
        "It writes the betas, a table with a row for each of them (trials.tsv) and an HTML report "
        "to --out.",
    ],
    examples={
        "Estimate one subject's single-trial betas in the whole brain": (
            "trials --bold run-*_bold.nii.gz --events run-*_events.tsv --out results"
        ),
        "Decode the trial type in each region, for each subject of a study": (
            "trials --bids study --task faces --atlas rois.nii.gz --decode trial_type --out results"
        ),
    },
)

SRM = Description(
    summary="Align subjects who saw the same stimulus, with a shared response model.",
    usage="(--bold RUN ... | --bids RAW) --out DIR [options]",
    paragraphs=[
        "Functionally align subjects who saw or heard the same stimulus, such as a film, with a "
        "shared response model (SRM). The model is fitted in one mask, in each region of an "
        "atlas, or in a searchlight. It is scored by time-segment matching on held-out data.",
        "The command writes the model, tables, maps and report.html to --out; open the report "
        "first. With --apply-to, it also writes a task's runs in the common space, as BIDS "
        "derivatives.",
    ],
    examples={
        "Align the subjects in one ROI": (
            "srm --bold sub-*_run-*_bold.nii.gz --mask roi.nii.gz --out results"
        ),
        "Align each parcel on a film, and write the aligned runs of another task": (
            "srm --bids study --task film --atlas parcels.nii.gz --apply-to faces --out results"
        ),
    },
)

_DEMO_SUMMARY = "Try the package: draw a fit to simulated data, or write a small BIDS study."
DEMO = Description(
    summary=_DEMO_SUMMARY,
    usage=None,
    paragraphs=[_DEMO_SUMMARY],
    examples={
        "Fit simulated data, and draw the estimate beside the truth": "demo --out demo.png",
        "Write a small BIDS study to the folder 'study'": "demo --study study",
    },
)
