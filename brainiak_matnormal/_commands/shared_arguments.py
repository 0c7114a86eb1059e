"""The groups of options that several commands share, with their help texts."""

import re
from argparse import (
    Action,
    ArgumentParser,
    ArgumentTypeError,
    BooleanOptionalAction,
    _ActionsContainer,
)
from pathlib import Path
from typing import Any

from .._options import InferenceOptions, LoadingOptions, ModelOptions

#: A parser, one of its groups of options, or a set of options that exclude each other.
Group = _ActionsContainer

FILES: dict[str, Any] = {"type": Path, "nargs": "+", "metavar": "FILE"}
COUNT: dict[str, Any] = {"type": int, "metavar": "N"}
NAMES: dict[str, Any] = {"nargs": "+", "metavar": "NAME"}
_LABELS: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "LABEL"}

BOLD_HELP = (
    "the preprocessed runs of one subject: for each, a NIfTI, CIFTI or GIFTI file, or a folder "
    "of 3-D images"
)
EVENTS_HELP = "each run's events: a BIDS events.tsv, or SPM's multiple-conditions .mat file"


def add_spm_units(group: Group) -> None:
    group.add_argument(
        "--spm-units",
        choices=["secs", "scans"],
        help="the unit of the onsets and durations in SPM's .mat files (default: the files' "
        "variable 'units'; required if they have none)",
    )


def add_bids_folder(group: Group) -> None:
    group.add_argument(
        "--bids",
        dest="raw",
        type=Path,
        metavar="RAW",
        help="instead of --bold, read the runs of all subjects from this BIDS folder and its "
        "fMRIPrep derivatives",
    )


def add_bids_selection(command: ArgumentParser, title: str) -> None:
    """Add the options that choose the subjects and runs of a BIDS folder."""
    group = command.add_argument_group(title)
    group.add_argument(
        "--task", help="the task to analyse (default: the only one; required if there are several)"
    )
    group.add_argument(
        "--derivatives",
        type=Path,
        metavar="DIR",
        help="the folder with the preprocessed runs (default: RAW/derivatives/fmriprep)",
    )
    group.add_argument(
        "--space",
        help="the space of the preprocessed runs, such as T1w or MNI152NLin2009cAsym:res-2 "
        "(default: the only one; required if there are several)",
    )
    group.add_argument(
        "--participant-label",
        "--participant_label",
        help="the subjects to analyse, with or without 'sub-' (default: all)",
        **_LABELS,
    )
    group.add_argument(
        "--session",
        "--session-label",
        "--session_label",
        help="the sessions to analyse, with or without 'ses-'; a subject's sessions are fitted "
        "together (default: all)",
        **_LABELS,
    )
    group.add_argument(
        "--entities",
        nargs="+",
        metavar="KEY=LABEL",
        help="use only the runs with these BIDS entities, such as acq=fast run=1,2 "
        "(default: all runs)",
    )
    group.add_argument(
        "--exclude",
        nargs="+",
        action="extend",
        metavar="RUN",
        help="leave out these runs or subjects: entities such as sub-03_run-2, wildcard patterns, "
        "or a text file that lists them (default: none)",
    )


def add_mask(group: Group, default: str) -> None:
    group.add_argument(
        "--mask",
        help="the voxels to analyse, such as an ROI: one file, or one for each hemisphere "
        f"(default: {default})",
        **FILES,
    )


def add_regions(group: Group) -> None:
    """Add the options that divide the mask into the regions of an atlas or a searchlight."""
    division = group.add_mutually_exclusive_group()
    division.add_argument(
        "--atlas",
        help="fit each region of this label image separately: one file, or one for each "
        "hemisphere (default: fit the whole mask as one region)",
        **FILES,
    )
    division.add_argument(
        "--searchlight",
        type=float,
        metavar="RADIUS",
        help="instead of an atlas, run a searchlight with spheres of this radius in mm "
        "(default: no searchlight)",
    )
    group.add_argument(
        "--surface",
        help="for surface data, each hemisphere's mesh, ideally the midthickness; a searchlight "
        "measures distances along it, and the report draws maps on it (default: none)",
        **FILES,
    )


def add_conditions(command: ArgumentParser, table: str, default_column: str | None) -> Group:
    """Add the options that define the conditions from the columns of a `table`."""
    group = command.add_argument_group("conditions and trials")
    group.add_argument(
        "--condition-column",
        default=default_column,
        action=_OneOrSeveral,
        help=f"the column of {table} that names each condition; several columns are crossed, "
        f"into names such as face_old (default: {default_column or 'condition'})",
        **NAMES,
    )
    group.add_argument(
        "--conditions",
        help="analyse only these conditions: names, or wildcard patterns such as 'face_*' "
        "(default: all)",
        **NAMES,
    )
    group.add_argument(
        "--trials",
        nargs="+",
        metavar="CRITERION",
        help="analyse only the trials whose columns meet these criteria, such as correct=1 or "
        "'response_time>0.2' (default: all)",
    )
    return group


def add_single_trials(group: Group) -> None:
    group.add_argument(
        "--single-trials",
        action="store_const",
        const=True,
        help="make each trial a condition of its own, for example to test reinstatement "
        "(default: pool the trials of each condition)",
    )


def add_confounds(command: ArgumentParser, takes_files: bool) -> Group:
    """Add the options that choose the nuisance regressors."""
    group = command.add_argument_group("confounds")
    if takes_files:
        group.add_argument(
            "--confounds",
            help="for each run in --bold, an fMRIPrep confounds table or a file of motion "
            "parameters (default: none)",
            **FILES,
        )
    group.add_argument(
        "--confound-columns",
        help="the columns of the confounds to regress out: names, or wildcard patterns such as "
        "'cosine*' (default: the six motion parameters of an fMRIPrep table, or all columns of "
        "any other file)",
        **NAMES,
    )
    group.add_argument(
        "--confound-strategy",
        help="choose fMRIPrep's confounds as nilearn does: by a strategy (simple, scrubbing, "
        "compcor) or a list of components, followed by any options, as in: motion wm_csf "
        "motion=basic (default: no strategy)",
        **NAMES,
    )
    group.add_argument(
        "--high-pass",
        type=float,
        metavar="HZ",
        help="remove drifts slower than this frequency with cosine regressors, such as 0.01 "
        "(default: no filtering)",
    )
    return group


def add_tr(group: Group) -> None:
    group.add_argument(
        "--tr",
        type=float,
        metavar="SECONDS",
        help="the repetition time (default: from the JSON sidecar, or else the image's header)",
    )


def add_timing(command: ArgumentParser) -> None:
    """Add the options that set the times of the volumes and of the haemodynamic response."""
    group = command.add_argument_group("timing and HRF")
    add_tr(group)
    group.add_argument(
        "--start-time",
        type=float,
        metavar="SECONDS",
        help="the time of each run's first volume on the events' clock (default: StartTime in "
        "the sidecar, or else the header's offset; otherwise 0, or the middle of the "
        "acquisition if slice timing was corrected)",
    )
    group.add_argument(
        "--hrf",
        choices=["glover", "spm"],
        default=LoadingOptions.hrf,
        help="the HRF that the events are convolved with (default: %(default)s)",
    )
    group.add_argument(
        "--lag",
        type=_seconds_or_auto,
        default=ModelOptions.lag,
        metavar="SECONDS",
        help="how much later the response comes than the design predicts; 'auto' learns this "
        "delay and the response's shape from the data (default: %(default)s)",
    )


def add_hypotheses(command: ArgumentParser, table: str) -> None:
    """Add the options that say what RSA tests. `table` is what describes the conditions."""
    group = command.add_argument_group("hypotheses and contrasts")
    group.add_argument(
        "--hypotheses",
        help="the model RDMs to test and compare, each named after its file: tables of "
        "dissimilarities, similarities, categories or features (default: none)",
        **FILES,
    )
    group.add_argument(
        "--hypothesis-columns",
        help=f"make a model RDM from each of these columns of {table}; words and whole numbers "
        "are read as categories, and other numbers, or NAME:amount, as a continuous feature "
        "(default: none)",
        **NAMES,
    )
    group.add_argument(
        "--control",
        nargs="+",
        action="extend",
        type=_file_or_word,
        metavar="FILE",
        help="test what the hypotheses explain beyond these controls: tables, names of columns, "
        "or the word 'amplitude' for the conditions' mean responses (default: none)",
    )
    group.add_argument(
        "--pairs",
        type=_file_or_word,
        metavar="FILE",
        help="test the hypotheses on only some pairs of conditions: a table with 1 for each "
        "pair to use and 0 for the others, across=COLUMN or within=COLUMN (default: all pairs)",
    )
    group.add_argument(
        "--metric",
        choices=["mahalanobis", "euclidean"],
        help="the distance on which the hypotheses are tested; the other one serves as a "
        "robustness check (default: mahalanobis)",
    )
    group.add_argument(
        "--contrast",
        nargs="+",
        action="extend",
        metavar="A:B",
        help="test whether the patterns of A and B differ; these may be two conditions "
        "(face:house), two sets of conditions ('cat,face:tool*'), or two values of a column "
        "(animacy=animate:inanimate) (default: none)",
    )


def add_model(command: ArgumentParser, has_rank: bool) -> None:
    group = command.add_argument_group("model")
    group.add_argument(
        "--n-nureg",
        help="the number of noise components to learn from the data, as nuisance regressors "
        "(default: chosen from the residuals)",
        **COUNT,
    )
    group.add_argument(
        "--no-similarity",
        action="store_true",
        default=None,
        help="with --searchlight, do not fit a similarity matrix in each sphere; all tests stay "
        "the same, and with many conditions they take far less time and memory (default: fit it)",
    )
    if has_rank:
        group.add_argument(
            "--rank",
            type=int,
            help="the highest rank that the fitted similarity matrix may have (default: the "
            "number of conditions)",
        )


def add_tests(command: ArgumentParser, default_null_test: str, default_resamples: str) -> Group:
    """Add the tests of ``rsa`` and ``bids``, whose defaults differ and are given in words."""
    group = command.add_argument_group("tests")
    group.add_argument(
        "--null-test",
        action=BooleanOptionalAction,
        help="test whether the conditions evoke any response at all, in the mask or in each "
        f"region (default: {default_null_test})",
    )
    group.add_argument(
        "--surrogates",
        default=InferenceOptions.surrogates,
        help="the number of surrogates that make up the null distribution of --null-test; with "
        "fewer than 19, p cannot reach 0.05 (default: %(default)s)",
        **COUNT,
    )
    group.add_argument(
        "--resamples",
        help="the number of refits that give each similarity an interval, or 0 for no intervals; "
        f"not with --atlas, --searchlight or --single-trials (default: {default_resamples})",
        **COUNT,
    )
    add_seed(group, "surrogates and permutations")
    return group


def add_seed(group: Group, what_is_drawn: str) -> None:
    group.add_argument(
        "--seed",
        type=int,
        default=InferenceOptions.seed,
        help=f"the random seed for {what_is_drawn} (default: %(default)s)",
    )


def add_figures(command: ArgumentParser, default_anatomy: str, has_order: bool) -> Group:
    group = command.add_argument_group("figures in the report")
    group.add_argument(
        "--anatomy",
        type=Path,
        metavar="FILE",
        help=f"the anatomical image to draw maps on (default: {default_anatomy})",
    )
    if has_order:
        group.add_argument(
            "--order",
            help="the order of the conditions in figures: their names, wildcard patterns, or "
            "columns to sort by (default: by the first hypothesis or contrast, or else by name)",
            **NAMES,
        )
    return group


def add_out(group: Group, remark: str = "") -> None:
    group.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help=f"the folder for the results (required){remark}",
    )


def add_jobs(group: Group) -> None:
    group.add_argument(
        "--jobs",
        default=-1,
        help="the number of processes that fit the regions of an atlas or a searchlight "
        "(default: -1, for all cores)",
        **COUNT,
    )


def add_overwrite_and_quiet(group: Group, default: str = "stop with an error") -> None:
    """`default` says what the command does with earlier results without ``--overwrite``."""
    group.add_argument(
        "--overwrite", action="store_true", help=f"replace earlier results (default: {default})"
    )
    group.add_argument(
        "--quiet", action="store_true", help="hide the progress bars (default: show them)"
    )


class _OneOrSeveral(Action):
    """Stores a single name as a string and several as a list, as ``record.json`` has them."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        setattr(namespace, self.dest, values[0] if len(values) == 1 else values)


def _file_or_word(text: str) -> Path | str:
    """Return a path if `text` looks like one or names a file, and otherwise the text itself."""
    is_file = re.search(r"/|\.(tsv|csv|txt|dat)(\.gz)?$", text) or Path(text).is_file()
    return Path(text) if is_file and text != "amplitude" else text


def _seconds_or_auto(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is neither a number of seconds nor 'auto'") from None
