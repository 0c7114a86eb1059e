"""The group level of ``bids``, which tests the subjects' stored results and reads no runs."""

from ..._analysis.group import analyse_group
from ..._analysis.group.result import GroupData
from ..._core.checks import check_count
from ..._options import Options
from ..._report.group.verdict import group_verdict
from ..._results.checks import MapNames, check_names
from ..._results.names import Names
from ..._results.outputs import GROUP
from ..._results.publishing import claim
from ..._results.reading import find_group
from ..._results.record import Record, settings_of, stamps
from ..._results.writing import write_outputs
from ..loading.group import group_data, group_files
from ..messages import announce

#: The options that the group level may set, whatever the subjects were fitted with.
_GROUP_SETTINGS = (
    *("control", "pairs", "metric", "contrast", "order", "between", "covariates", "paired"),
    *("seed", "tfce", "surface", "anatomy"),
)


def run_group(options: Options) -> None:
    question = options.question
    check_count(options.tests.seed, "--seed", 0)
    if question.covariates and not (question.between or question.paired):
        raise ValueError("--covariates needs --between or --paired, whose test it adjusts.")
    stored = find_group(options)
    names = stored.analysis.names(options.resources.out, label=None)
    with claim(names, options) as claimed:
        subject_stamps = stamps(stored.files, claimed.earlier)
        data = group_data(stored.cohort(), options)
        _check_names(data, names, options)
        inputs = subject_stamps | stamps(group_files(data, options), claimed.earlier)
        result = analyse_group(data, options)
        written = write_outputs(GROUP, result, claimed.draft, names)
        stored.check_unchanged(subject_stamps)
        claimed.publish(_record(data, options, inputs), written)
    announce(group_verdict(result), names, owners={file.path: "" for file in written})


def _check_names(data: GroupData, names: Names, options: Options) -> None:
    """Check the file names of the maps that this group will have."""
    absent = []
    if not data.cohort.settings["null_test"]:
        absent.append("response_test")
    if data.participants is None:
        absent.append("differences")
    if options.question.paired:
        absent += ["response_test", "hypothesis_maps", "contrast_maps"]
    mapped = MapNames()
    if data.cohort.is_by_region:
        mapped = MapNames(list(data.hypotheses), list(data.contrasts))
    check_names(GROUP, names, mapped, absent)


def _record(data: GroupData, options: Options, inputs: dict[str, list[object]]) -> Record:
    group_settings = settings_of(options, _GROUP_SETTINGS)
    record = Record(
        settings=data.cohort.settings | {"group": group_settings},
        hypotheses=data.hypotheses,
        inputs=inputs,
    )
    record.summary["subjects"] = [member.name for member in data.cohort.members]
    record.summary.update(group_settings)
    return record
