"""Each command's arguments. Nothing slow is imported here, so that ``--help`` is prompt."""

import re
from argparse import Action, ArgumentParser, ArgumentTypeError, BooleanOptionalAction
from pathlib import Path
from typing import Any

from .._options import InferenceOptions, LoadingOptions, ModelOptions

_FILES: dict[str, Any] = {"type": Path, "nargs": "+", "metavar": "FILE"}
_COUNT: dict[str, Any] = {"type": int, "metavar": "N"}
_NAMES: dict[str, Any] = {"nargs": "+", "metavar": "NAME"}
_LABELS: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "LABEL"}
_HYPOTHESES = (
    "tables of similarities, dissimilarities, categories or features, named by their files"
)


def add_rsa(command: ArgumentParser) -> None:
    add = command.add_argument
    runs = "each run's NIfTI, CIFTI, GIFTI or folder of 3-D images"
    add("--bold", required=True, help=runs, **_FILES)
    timing = command.add_mutually_exclusive_group(required=True).add_argument
    timing("--events", help="a BIDS events table or SPM's conditions for each run", **_FILES)
    timing("--design", help="AFNI, FSL or tabular matrices, for each run or one for all", **_FILES)
    add("--spm-units", choices=["secs", "scans"], help="of the times in SPM's conditions")
    add("--out", type=Path, required=True, metavar="DIR")
    add("--confounds", help="an fMRIPrep table or a motion file for each run", **_FILES)
    _add_question(command, "")
    _add_fit(command, "computed from the runs", "on, except with --atlas or --searchlight", "none")
    add("--jobs", default=-1, help="processes for regions; default: all cores", **_COUNT)


def add_bids(command: ArgumentParser) -> None:
    add = command.add_argument
    add("raw", type=Path, metavar="RAW", help="the BIDS folder")
    add("out", type=Path, metavar="OUT", help="the folder for the results")
    add("level", choices=["participant", "group"], help="fit each subject, and then join them")
    _add_layout(command)
    _add_question(command, "; {subject} stands for a label")
    add(
        "--between",
        metavar="COLUMN",
        help="test if shares depend on this column of participants.tsv, sessions.tsv or phenotype/",
    )
    add("--covariates", help="further such columns, to adjust that test for", **_NAMES)
    paired = "fit these two sessions apart, and test the change in shares"
    add("--paired", nargs=2, metavar="SESSION", help=paired)
    clusters = "cluster enhancement of a searchlight's group maps; by default on"
    add("--tfce", action=BooleanOptionalAction, help=clusters)
    _add_fit(command, "what the runs' brain masks share; {subject} stands for a label", "on", "20")
    jobs = "processes for subjects, or for regions; -1 takes all cores; default: 1"
    add("--n-jobs", "--jobs", "--n_cpus", dest="jobs", default=1, help=jobs, **_COUNT)
    add("--mpi", action="store_true", help="spread subjects over ranks; mpiexec implies it")


def add_patterns(command: ArgumentParser) -> None:
    add = command.add_argument
    images = (
        "NIfTI, CIFTI or GIFTI maps, AFNI's buckets, or the folders of SPM, FSL's FEAT or GLMsingle"
    )
    add("--images", required=True, help=images, **_FILES)
    table = "each map's condition and run, unless the files state them; or each condition's columns"
    add("--table", type=Path, metavar="FILE", help=table)
    pickles = "open GLMsingle's .npy files, which can run code; only if you trust them"
    add("--allow-pickle", action="store_true", help=pickles)
    folder = "for a group, RESULTS/sub-LABEL, which 'bids RAW RESULTS group' then reads"
    add("--out", type=Path, required=True, metavar="DIR", help=folder)
    _add_question(command, "")
    _add_shared(command, "the voxels that every run has", None)
    add("--jobs", default=-1, help="processes for regions; default: all cores", **_COUNT)


def add_srm(command: ArgumentParser) -> None:
    add = command.add_argument
    source = command.add_mutually_exclusive_group(required=True).add_argument
    source("--bold", type=Path, nargs="+", metavar="RUN", help="runs, joined by their names")
    source(
        "--bids",
        dest="raw",
        type=Path,
        metavar="RAW",
        help="a BIDS folder with fMRIPrep's derivatives",
    )
    _add_layout(command)
    add("--apply-to", metavar="TASK", help="write this task's runs in the common space")
    add("--mask", help="one, or each hemisphere's; {subject} stands for a label", **_FILES)
    _add_regions(command)
    add(
        "--spacing",
        type=float,
        metavar="MM",
        help="of a searchlight's centres; default: its radius",
    )
    add("--confounds", help="an fMRIPrep table or a motion file for each run", **_FILES)
    _add_cleaning(command)
    add("--trim", action="store_true", help="cut each run to the shortest subject's")
    by_names = "link runs by their names alone, and take them to start together"
    add("--ignore-events", action="store_true", help=by_names)
    add("--jobs", default=-1, help="processes for regions; default: all cores", **_COUNT)
    add(
        "--features",
        type=count_or_auto,
        default=ModelOptions.features,
        metavar="K",
        help="for each region, or auto to choose by held-out matching; default: 10",
    )
    add("--out", type=Path, required=True, metavar="DIR")
    add("--no-zscore", action="store_true", help="keep each voxel's own units")
    scored = "of the time points, to score a second fit on; 0 skips that; default: 0.2"
    add("--held-out", type=float, default=InferenceOptions.held_out, metavar="SHARE", help=scored)
    add("--mpi", action="store_true", help="spread subjects over the ranks of mpiexec")


def add_trials(command: ArgumentParser) -> None:
    add = command.add_argument
    source = command.add_mutually_exclusive_group(required=True).add_argument
    source("--bold", help="each run's NIfTI, CIFTI, GIFTI or folder of 3-D images", **_FILES)
    source("--bids", dest="raw", type=Path, metavar="RAW", help="a BIDS folder, after fMRIPrep")
    add("--events", help="a BIDS events table or SPM's conditions for each run", **_FILES)
    add("--spm-units", choices=["secs", "scans"], help="of the times in SPM's conditions")
    add("--confounds", help="an fMRIPrep table or a motion file for each run", **_FILES)
    add("--out", type=Path, required=True, metavar="DIR")
    _add_layout(command)
    add("--mask", help="a region of interest, within which patterns are whitened", **_FILES)
    add("--atlas", help="a label image; patterns are whitened within each region", **_FILES)
    add("--surface", help="each hemisphere's mesh, for figures", **_FILES)
    add("--anatomy", type=Path, metavar="FILE", help="an image to draw maps on")
    add("--decode", metavar="COLUMN", help="decode this column of the events in each region")
    add("--condition-column", default="trial_type", action=_OneOrSeveral, **_NAMES)
    add("--conditions", help="names or patterns; all others are set aside", **_NAMES)
    add("--trials", nargs="+", metavar="CRITERION", help="such as correct=1")
    _add_cleaning(command)
    add("--start-time", type=float, metavar="SECONDS")
    add("--hrf", choices=["glover", "spm"], default=LoadingOptions.hrf)
    add("--lag", type=_lag, default=ModelOptions.lag, metavar="SECONDS")


def add_demo(command: ArgumentParser) -> None:
    add = command.add_argument_group("what to write").add_mutually_exclusive_group().add_argument
    add(
        "--out",
        type=Path,
        default=Path("demo.png"),
        metavar="PNG",
        help="fit simulated data, and draw the estimate beside the truth (default: demo.png)",
    )
    add(
        "--study",
        type=Path,
        metavar="DIR",
        help="write a simulated BIDS study of 8 subjects (9 MB) to this new folder instead; "
        "--overwrite has no effect, as a study is never replaced",
    )


def _add_layout(command: ArgumentParser) -> None:
    add = command.add_argument
    add("--task", help="needed if there are several")
    add("--derivatives", type=Path, metavar="DIR", help="default: RAW/derivatives/fmriprep")
    add("--space", help="such as T1w or MNI152NLin2009cAsym:res-2; needed if there are several")
    add("--participant-label", "--participant_label", help="default: all", **_LABELS)
    add("--session", "--session-label", "--session_label", help="default: all, as one", **_LABELS)
    chosen = "take only the runs with these, such as acq=fast run=1,2"
    add("--entities", nargs="+", metavar="KEY=LABEL", help=chosen)
    left_out = "such as sub-03_run-2, a pattern, or a text file that lists runs"
    add("--exclude", nargs="+", action="extend", metavar="RUN", help=left_out)


def _add_cleaning(command: ArgumentParser) -> None:
    add = command.add_argument
    add("--confound-columns", help="or patterns, such as 'cosine*'; by default motion", **_NAMES)
    strategies = "nilearn's: simple, scrubbing, compcor, or parts and options: motion motion=basic"
    add("--confound-strategy", help=strategies, **_NAMES)
    add("--high-pass", type=float, metavar="HZ", help="add cosine drifts slower than this")
    add("--tr", type=float, metavar="SECONDS", help="by default from the sidecar or the header")


def _add_question(command: ArgumentParser, own: str) -> None:
    add = command.add_argument
    add("--hypotheses", help=f"{_HYPOTHESES}{own}", **_FILES)
    columns = "as hypotheses: words and whole numbers are categories, and NAME:amount is a feature"
    add("--hypothesis-columns", help=f"columns of the events {columns}", **_NAMES)
    controls = "what the null holds too: tables, columns, or 'amplitude' for the mean response"
    add("--control", nargs="+", action="extend", type=_file_or_word, metavar="FILE", help=controls)
    pairs = "the pairs that count: a table of 1 and 0, across=COLUMN or within=COLUMN"
    add("--pairs", type=_file_or_word, metavar="FILE", help=pairs)
    metric = "of the hypotheses' tests; by default mahalanobis, and the other is a check"
    add("--metric", choices=["mahalanobis", "euclidean"], help=metric)
    contrast = (
        "test whether two conditions' patterns differ, as in face:house; sets of conditions, as in "
        "'cat,face:tool*'; or a column's values, as in animacy=animate:inanimate"
    )
    add("--contrast", nargs="+", action="extend", metavar="A:B", help=contrast)
    order = (
        "of the conditions in figures: names, patterns or a column; by default by the hypothesis"
    )
    add("--order", help=order, **_NAMES)


def count_or_auto(word: str) -> int | str:
    return word if word == "auto" else int(word)


def _add_shared(command: ArgumentParser, mask: str, column: str | None) -> None:
    """Add what the commands on time series and on patterns share."""
    add = command.add_argument
    add("--mask", help=f"one, or each hemisphere's; by default {mask}", **_FILES)
    crossed = f"several are crossed; default: {column or 'condition'}"
    add("--condition-column", default=column, action=_OneOrSeveral, help=crossed, **_NAMES)
    add("--conditions", help="names or patterns; all others are set aside", **_NAMES)
    trials = "such as correct=1 or 'response_time>0.2'; other trials are set aside"
    add("--trials", nargs="+", metavar="CRITERION", help=trials)
    add("--single-trials", action="store_const", const=True, help="make each trial a condition")
    add("--n-nureg", help="components of the noise to learn; by default chosen", **_COUNT)
    add(
        "--seed",
        type=int,
        default=InferenceOptions.seed,
        help="for surrogates and permutations; default: 0",
    )
    _add_regions(command)


def _add_regions(command: ArgumentParser) -> None:
    add = command.add_argument
    regions = command.add_mutually_exclusive_group().add_argument
    underlay = "an image to draw maps on; by default the T1w, the MNI template or the first run"
    add("--anatomy", type=Path, metavar="FILE", help=underlay)
    regions("--atlas", help="fit each region of a label image, or of each hemisphere's", **_FILES)
    regions("--searchlight", type=float, metavar="RADIUS", help="fit each sphere of this many mm")
    add("--surface", help="each hemisphere's mesh, for a searchlight and for figures", **_FILES)


def _add_fit(command: ArgumentParser, mask: str, null_test: str, resamples: str) -> None:
    """Add what ``rsa`` and ``bids`` share, given words for the defaults in which they differ."""
    _add_shared(command, mask, "trial_type")
    add = command.add_argument
    _add_cleaning(command)
    add("--modulators", help="columns of the events whose effects are nuisance", **_NAMES)
    start = "of each run's first volume; by default the sidecar's StartTime, or zero"
    add("--start-time", type=float, metavar="SECONDS", help=start)
    add("--hrf", choices=["glover", "spm"], default=LoadingOptions.hrf)
    later = "how much later the response is than the design; by default learned"
    add("--lag", type=_lag, default=ModelOptions.lag, metavar="SECONDS", help=later)
    add("--rank", type=int, help="the highest rank of the similarity matrix")
    testing = f"test for any response; by default {null_test}"
    add("--null-test", action=BooleanOptionalAction, help=testing)
    add(
        "--surrogates",
        default=InferenceOptions.surrogates,
        help="for the test; default: 199",
        **_COUNT,
    )
    add("--resamples", help=f"refits for one mask's intervals; by default {resamples}", **_COUNT)


class _OneOrSeveral(Action):
    """Stores a lone name bare, as the records of results hold it."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        setattr(namespace, self.dest, values[0] if len(values) == 1 else values)


def _file_or_word(text: str) -> Path | str:
    is_file = re.search(r"/|\.(tsv|csv|txt|dat)(\.gz)?$", text) or Path(text).is_file()
    return Path(text) if is_file and text != "amplitude" else text


def _lag(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is neither seconds nor 'auto'") from None
