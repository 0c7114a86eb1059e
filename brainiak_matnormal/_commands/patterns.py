"""``patterns``: from a subject's beta images to what ``rsa`` gives."""

from .._options import Options
from ..io import Patterns
from .loading.study import read_patterns, subject_name
from .subject import resolve_defaults, run_in_plain_folder


def run(options: Options) -> None:
    # Beta images have no time series to shift or to plant responses in.
    options = resolve_defaults(options, tests_regions=False, resamples=0)
    options = options.changed(null_test=False, resamples=None)
    name = subject_name([*options.loading.images, options.resources.out])
    run_in_plain_folder(name, _load, options)


def _load(options: Options) -> tuple[Patterns, Options]:
    """Patterns whose conditions never repeat are single trials, whatever the flag says."""
    patterns = read_patterns(options.loading)
    are_single = len(patterns.condition_table) == len(patterns.data)
    return patterns, options.changed(single_trials=are_single or None)
