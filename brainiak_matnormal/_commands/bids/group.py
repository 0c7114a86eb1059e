"""The group level, which reads only what the subjects left in the results folder."""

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

#: The options that the group level may set for itself.
_GROUP_SETTINGS = (
    *("control", "pairs", "metric", "contrast", "order", "between", "covariates", "paired"),
    *("seed", "tfce", "surface", "anatomy"),
)


def run_group(options: Options) -> None:
    question = options.question
    check_count(options.tests.seed, "--seed", 0)
    if question.covariates and not (question.between or question.paired):
        raise ValueError("--covariates are for the test of --between or --paired.")
    stored = find_group(options)
    names = stored.analysis.names(options.resources.out, None)
    with claim(names, options) as claimed:
        subjects_results = stamps(stored.files, claimed.earlier)
        data = group_data(stored.cohort(), options)
        _check_names(data, names, options)
        inputs = subjects_results | stamps(group_files(data, options), claimed.earlier)
        result = analyse_group(data, options)
        written = write_outputs(GROUP, result, claimed.draft, names)
        stored.check_unchanged(subjects_results)
        claimed.publish(_record(data, options, inputs), written)
    announce(group_verdict(result), names, dict.fromkeys([one.path for one in written], ""))


def _check_names(data: GroupData, names: Names, options: Options) -> None:
    absent = []
    if not data.cohort.settings["null_test"]:
        absent.append("response_test")
    if data.participants is None:
        absent.append("differences")
    if options.question.paired:
        absent += ["response_test", "hypothesis_maps", "contrast_maps"]
    mapped = MapNames(list(data.hypotheses), list(data.contrasts))
    check_names(GROUP, names, mapped if data.cohort.is_by_region else MapNames(), absent)


def _record(data: GroupData, options: Options, inputs: dict[str, list[object]]) -> Record:
    own = settings_of(options, _GROUP_SETTINGS)
    record = Record(data.cohort.settings | {"group": own}, data.hypotheses, inputs)
    record.summary["subjects"] = [member.name for member in data.cohort.members]
    record.summary.update(own)
    return record
