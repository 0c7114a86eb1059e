"""``patterns``: RSA of one subject's beta images, with the same results as ``rsa`` writes."""

from .._options import Options
from ..io import Patterns
from .loading.study import read_patterns, subject_name
from .subject import resolve_defaults, run_in_plain_folder


def run(options: Options) -> None:
    options = resolve_defaults(options, null_test_in_regions=False, default_resamples=0)
    # The null test and the intervals are simulated from time series, which beta images lack.
    options = options.changed(null_test=False, resamples=None)
    name = subject_name([*options.loading.images, options.resources.out])
    run_in_plain_folder(name, _load, options)


def _load(options: Options) -> tuple[Patterns, Options]:
    """Read the betas. If no condition repeats, they are single trials even without that flag."""
    patterns = read_patterns(options.loading)
    are_single_trials = len(patterns.condition_table) == len(patterns.data)
    return patterns, options.changed(single_trials=True if are_single_trials else None)
