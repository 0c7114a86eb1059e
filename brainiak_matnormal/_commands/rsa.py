"""``rsa``: from a subject's runs and events to a similarity matrix, maps and a report."""

from .._options import Options
from ..io import Study
from .loading.study import read_study, subject_name
from .subject import resolve_defaults, run_in_plain_folder


def run(options: Options) -> None:
    options = resolve_defaults(options, null_test_in_regions=False, default_resamples=0)
    run_in_plain_folder(subject_name(options.loading.bold), _load, options)


def _load(options: Options) -> tuple[Study, Options]:
    return read_study(options.loading), options
