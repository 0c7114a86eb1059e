"""From the command's arguments to a `Study`."""

from argparse import Namespace
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ...io import Patterns, Study, load_study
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
        "confound_strategy": strategy_of(arguments.confound_strategy),
        "condition_column": arguments.condition_column,
        "conditions": arguments.conditions,
        "trials": arguments.trials,
        "modulators": arguments.modulators,
        "single_trials": bool(arguments.single_trials),
        "tr": arguments.tr,
        "start_time": arguments.start_time,
        "hrf_model": arguments.hrf,
        "high_pass": arguments.high_pass,
    }


def for_fit(study: Study, arguments: Namespace) -> Study:
    """Single trials are too many for a free covariance, so their common response is fitted."""
    if not arguments.single_trials:
        return study
    return replace(study, design=study.design.sum(axis=1).to_frame("All trials"))


def space_of(study: Study | Patterns, arguments: Namespace) -> Space:
    return Space.of(study.mask_img).on(arguments.surface)


def strategy_of(words: list[str] | None) -> dict[str, Any] | None:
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
