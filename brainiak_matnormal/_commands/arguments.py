"""Each command's arguments. Nothing slow is imported here, so that ``--help`` is prompt."""

from argparse import ArgumentParser, BooleanOptionalAction
from pathlib import Path

from .._options import InferenceOptions, ModelOptions
from . import shared_arguments as shared
from .shared_arguments import COUNT, FILES, NAMES

_OUTPUT = "output and resources"
_TEMPLATE_OR_RUN = "the MNI152 template for data in that space, or else the first run"
_PER_SUBJECT = (
    "In the paths of these files, {subject} stands for each subject's label, as in\n"
    "--mask 'rois/sub-{subject}_ventral.nii.gz'."
)


def add_rsa(command: ArgumentParser) -> None:
    inputs = command.add_argument_group("input files")
    inputs.add_argument("--bold", required=True, help=f"{shared.BOLD_HELP} (required)", **FILES)
    events_or_design = inputs.add_mutually_exclusive_group(required=True)
    events_or_design.add_argument(
        "--events", help=f"{shared.EVENTS_HELP} (required, unless you give --design)", **FILES
    )
    events_or_design.add_argument(
        "--design",
        help="instead of --events, design matrices that are already convolved: AFNI's, FSL's or "
        "tables with a header; one for each run, or one for all",
        **FILES,
    )
    shared.add_spm_units(inputs)

    regions = command.add_argument_group("regions")
    shared.add_mask(regions, default="a brain mask computed from the runs")
    shared.add_regions(regions)

    shared.add_hypotheses(command, table="the events")
    _add_first_level_model(command, takes_confound_files=True)
    shared.add_tests(
        command, default_null_test="on, except with --atlas or --searchlight", default_resamples="0"
    )
    shared.add_figures(command, default_anatomy=_TEMPLATE_OR_RUN, has_order=True)

    output = command.add_argument_group(_OUTPUT)
    shared.add_out(output)
    shared.add_jobs(output)
    shared.add_overwrite_and_quiet(output)


def add_bids(command: ArgumentParser) -> None:
    folders = command.add_argument_group("folders and level")
    folders.add_argument("raw", type=Path, metavar="RAW", help="the BIDS folder of the study")
    folders.add_argument("out", type=Path, metavar="OUT", help="the folder for the results")
    folders.add_argument(
        "level",
        choices=["participant", "group"],
        help="'participant' fits each subject; 'group' then tests the subjects' results in OUT",
    )
    shared.add_bids_selection(command, "subjects and runs")

    regions = command.add_argument_group("regions", _PER_SUBJECT)
    shared.add_mask(regions, default="the voxels that are in the brain masks of all runs")
    shared.add_regions(regions)

    shared.add_hypotheses(command, table="the events")
    _add_differences(command)
    _add_first_level_model(command, takes_confound_files=False)
    tests = shared.add_tests(command, default_null_test="on", default_resamples="20")
    tests.add_argument(
        "--tfce",
        action=BooleanOptionalAction,
        help="also correct a searchlight's group maps by threshold-free cluster enhancement; "
        "surface data need --surface for it (default: on)",
    )
    shared.add_figures(
        command, default_anatomy=f"the subject's T1w image, {_TEMPLATE_OR_RUN}", has_order=True
    )

    output = command.add_argument_group(_OUTPUT)
    output.add_argument(
        "--n-jobs",
        "--jobs",
        "--n_cpus",
        dest="jobs",
        default=1,
        help="the number of processes, or -1 for all cores; they divide the subjects or, with "
        "--atlas or --searchlight, each subject's regions (default: %(default)s)",
        **COUNT,
    )
    output.add_argument(
        "--mpi",
        action="store_true",
        help="divide the subjects among MPI ranks (default: on under mpiexec, otherwise off)",
    )
    shared.add_overwrite_and_quiet(
        output,
        default="skip subjects who are up to date, and move results of other inputs or settings "
        "to OUT/earlier",
    )


def add_patterns(command: ArgumentParser) -> None:
    inputs = command.add_argument_group("input files")
    inputs.add_argument(
        "--images",
        required=True,
        help="one subject's betas: NIfTI, CIFTI or GIFTI maps, AFNI buckets, or the output "
        "folders of SPM, FSL's FEAT or GLMsingle (required)",
        **FILES,
    )
    inputs.add_argument(
        "--table",
        type=Path,
        metavar="FILE",
        help="a table with a row for each map, and the columns 'condition' and 'run'; if the "
        "images already state those, a row for each condition adds columns for "
        "--hypothesis-columns (default: read conditions and runs from the images and their names)",
    )
    inputs.add_argument(
        "--allow-pickle",
        action="store_true",
        help="open GLMsingle's .npy files; these are pickles, which can run code, so allow this "
        "only for files that you trust (default: refuse them)",
    )

    regions = command.add_argument_group("regions")
    shared.add_mask(regions, default="the voxels that have data in every run")
    shared.add_regions(regions)

    shared.add_hypotheses(command, table="--table")
    conditions = shared.add_conditions(command, table="--table", default_column=None)
    shared.add_single_trials(conditions)
    shared.add_model(command, has_rank=False)
    shared.add_seed(command.add_argument_group("tests"), "permutations")
    shared.add_figures(
        command, default_anatomy="the MNI152 template for data in that space", has_order=True
    )

    output = command.add_argument_group(_OUTPUT)
    shared.add_out(
        output,
        remark="; for a group analysis, write each subject to RESULTS/sub-LABEL, and then run "
        "'brainiak-matnormal bids RAW RESULTS group'",
    )
    shared.add_jobs(output)
    shared.add_overwrite_and_quiet(output)


def add_srm(command: ArgumentParser) -> None:
    inputs = command.add_argument_group("input files (give --bold or --bids)")
    source = inputs.add_mutually_exclusive_group(required=True)
    source.add_argument(
        "--bold",
        type=Path,
        nargs="+",
        metavar="RUN",
        help="the preprocessed runs of all subjects, which are matched by the subject and run in "
        "their names, as in sub-01_run-2_bold.nii.gz",
    )
    shared.add_bids_folder(source)
    shared.add_bids_selection(command, "subjects and runs (with --bids)")

    regions = command.add_argument_group("regions", _PER_SUBJECT)
    shared.add_mask(
        regions,
        default="with --bids, the runs' brain masks; volumes given as --bold need --mask, "
        "--atlas or --searchlight",
    )
    shared.add_regions(regions)
    regions.add_argument(
        "--spacing",
        type=float,
        metavar="MM",
        help="the distance between the centres of the searchlight's spheres (default: the radius)",
    )

    _add_alignment(command)
    shared.add_confounds(command, takes_files=True)

    timing = command.add_argument_group("timing")
    shared.add_tr(timing)
    timing.add_argument(
        "--trim",
        action="store_true",
        help="if a run is longer in some subjects than in others, cut it to the shortest "
        "(default: refuse unequal lengths, unless the events say how the runs line up)",
    )
    timing.add_argument(
        "--ignore-events",
        action="store_true",
        help="with --bids, match runs by their names alone, and assume that they start at the "
        "same moment of the stimulus (default: match and shift runs by their events)",
    )
    shared.add_figures(command, default_anatomy=_TEMPLATE_OR_RUN, has_order=False)

    output = command.add_argument_group(_OUTPUT)
    shared.add_out(output)
    shared.add_jobs(output)
    output.add_argument(
        "--mpi",
        action="store_true",
        help="divide the subjects among MPI ranks; required under mpiexec (default: off)",
    )
    shared.add_overwrite_and_quiet(output)


def add_trials(command: ArgumentParser) -> None:
    inputs = command.add_argument_group("input files (give --bold and --events, or --bids)")
    source = inputs.add_mutually_exclusive_group(required=True)
    source.add_argument("--bold", help=shared.BOLD_HELP, **FILES)
    shared.add_bids_folder(source)
    inputs.add_argument("--events", help=f"{shared.EVENTS_HELP} (required with --bold)", **FILES)
    shared.add_spm_units(inputs)
    shared.add_bids_selection(command, "subjects and runs (with --bids)")

    regions = command.add_argument_group("regions and decoding")
    regions.add_argument(
        "--mask",
        help="an ROI: only its voxels are fitted, and its trial patterns are also written "
        "whitened by the noise covariance (default: the whole brain, without whitened patterns)",
        **FILES,
    )
    regions.add_argument(
        "--atlas",
        help="a label image: patterns are whitened, and decoded, within each of its regions "
        "(default: none)",
        **FILES,
    )
    regions.add_argument(
        "--decode",
        metavar="COLUMN",
        help="decode this column of the events from the trials' patterns, cross-validated over "
        "runs; needs --mask or --atlas (default: no decoding)",
    )

    shared.add_conditions(command, table="the events", default_column="trial_type")
    shared.add_confounds(command, takes_files=True)
    shared.add_timing(command)
    figures = shared.add_figures(
        command,
        default_anatomy=f"with --bids the subject's T1w image; otherwise {_TEMPLATE_OR_RUN}",
        has_order=False,
    )
    figures.add_argument(
        "--surface",
        help="for surface data, each hemisphere's mesh to draw maps on (default: none)",
        **FILES,
    )

    output = command.add_argument_group(_OUTPUT)
    shared.add_out(output)
    shared.add_overwrite_and_quiet(
        output,
        default="with --bold, stop with an error; with --bids, skip subjects who are up to date, "
        "and move results of other inputs or settings to DIR/earlier",
    )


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


def _add_first_level_model(command: ArgumentParser, takes_confound_files: bool) -> None:
    """Add the options with which ``rsa`` and ``bids`` model a subject's time series."""
    conditions = shared.add_conditions(command, table="the events", default_column="trial_type")
    shared.add_single_trials(conditions)
    confounds = shared.add_confounds(command, takes_files=takes_confound_files)
    confounds.add_argument(
        "--modulators",
        help="columns of the events, such as response_time, to add as parametric modulators of "
        "no interest (default: none)",
        **NAMES,
    )
    shared.add_timing(command)
    shared.add_model(command, has_rank=True)


def _add_differences(command: ArgumentParser) -> None:
    group = command.add_argument_group(
        "differences between groups or sessions",
        "These tests compare each hypothesis's share: the fraction of the patterns'\n"
        "variance that it explains.",
    )
    group.add_argument(
        "--between",
        metavar="COLUMN",
        help="test whether the shares depend on this variable, such as diagnosis or age: a column "
        "of participants.tsv, of sessions.tsv or of a table in phenotype/ (default: no test)",
    )
    group.add_argument(
        "--paired",
        nargs=2,
        metavar="SESSION",
        help="fit these two sessions separately, and test whether the shares change between "
        "them; give it at both levels (default: no test)",
    )
    group.add_argument(
        "--covariates",
        help="adjust the test of --between or --paired for these columns of the same tables "
        "(default: none)",
        **NAMES,
    )


def _add_alignment(command: ArgumentParser) -> None:
    group = command.add_argument_group("alignment")
    group.add_argument(
        "--features",
        type=count_or_auto,
        default=ModelOptions.features,
        metavar="K",
        help="the number of shared features in each region; 'auto' chooses 5, 10, 20 or 50 by "
        "time-segment matching on held-out data (default: %(default)s)",
    )
    group.add_argument(
        "--held-out",
        type=float,
        default=InferenceOptions.held_out,
        metavar="FRACTION",
        help="score the alignment with a second fit that leaves out this fraction of each run, "
        "at its end; 0 skips the scoring (default: %(default)s)",
    )
    group.add_argument(
        "--apply-to",
        metavar="TASK",
        help="with --bids, also align the runs of this task, and write them in the common space "
        "(default: write no aligned runs)",
    )
    group.add_argument(
        "--no-zscore",
        action="store_true",
        help="keep the data's units; only if there is a single run (default: z-score each voxel "
        "within each run)",
    )


def count_or_auto(word: str) -> int | str:
    # argparse prints this function's name if the value is invalid, so it has no underscore.
    return word if word == "auto" else int(word)
