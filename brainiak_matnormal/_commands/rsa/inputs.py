"""From the command's arguments to a `Study`."""

from argparse import Namespace
from contextlib import suppress
from typing import Any

from ...io import Study, load_study
from ...io._images.spaces import Space
from .delay import with_stated_tr


def read_study(arguments: Namespace) -> Study:
    study = load_study(
        arguments.bold,
        arguments.events,
        arguments.mask,
        design=arguments.design,
        confounds=arguments.confounds,
        spm_units=arguments.spm_units,
        **study_options(arguments),
    )
    return with_stated_tr(study, arguments)


def study_options(arguments: Namespace) -> dict[str, Any]:
    """Return the options of `load_study` that every command has."""
    return {
        "confound_columns": arguments.confound_columns,
        "confound_strategy": _strategy(arguments.confound_strategy),
        "condition_column": arguments.condition_column,
        "conditions": arguments.conditions,
        "trials": arguments.trials,
        "modulators": arguments.modulators,
        "tr": arguments.tr,
        "start_time": arguments.start_time,
        "hrf_model": arguments.hrf,
        "high_pass": arguments.high_pass,
    }


def space_of(study: Study, arguments: Namespace) -> Space:
    return Space.of(study.mask_img).on(arguments.surface)


def _strategy(words: list[str] | None) -> dict[str, Any] | None:
    """Turn words such as ``scrubbing fd_threshold=0.2`` into the arguments of a strategy."""
    if words is None:
        return None
    options = (word.split("=", 1) for word in words if "=" in word)
    names = [word for word in words if "=" not in word]
    strategy = names if len(names) > 1 else names[0] if names else "simple"
    return {"strategy": strategy} | {name: _value(text) for name, text in options}


def _value(text: str) -> float | str:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text
