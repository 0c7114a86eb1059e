"""One subject's report."""

from ..._analysis.subject_result import SubjectResult
from ..page import Report
from .facts import subject_facts
from .mask import add_mask_results
from .regions import add_region_results
from .verdict import subject_verdict


def subject_report(result: SubjectResult) -> Report:
    title = "Representational similarity"
    if not result.is_mask:
        title += f" in {result.unit}"
    elif not result.has_time_series:
        title += " of patterns"
    report = Report(
        title=title,
        verdict=subject_verdict(result),
        facts=subject_facts(result),
        settings=result.options.used,
        backdrop=result.data.backdrop,
    )
    if result.is_mask:
        add_mask_results(report, result)
    else:
        add_region_results(report, result)
    report.add_warnings(result.notes)
    return report
