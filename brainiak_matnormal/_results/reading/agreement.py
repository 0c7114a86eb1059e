"""Check that a group's subjects were fitted with the same settings, and with those requested."""

from collections import defaultdict
from typing import Any

from ..._options import Options
from ..record import FIT_SETTINGS, QUESTION_SETTINGS, settings_of


def check_alike(labels: list[str], settings: list[dict[str, Any]]) -> None:
    """Refuse subjects whose `settings` differ in anything but the figures' order of conditions."""
    names = dict.fromkeys(name for subject_settings in settings for name in subject_settings)
    names.pop("order", None)
    for name in names:
        subjects_by_value = defaultdict(list)
        for label, subject_settings in zip(labels, settings, strict=True):
            subjects_by_value[_shown(subject_settings.get(name))].append(f"sub-{label}")
        if len(subjects_by_value) == 1:
            continue
        listing = "; ".join(
            f"{value} for {', '.join(subjects)}" for value, subjects in subjects_by_value.items()
        )
        advice = "Run the participant level with the same settings for all subjects."
        if name in ("mask", "atlas"):
            advice += " If each subject has its own file, put {subject} in the path."
        raise ValueError(
            f"The subjects were fitted with different settings. {_flag(name)} is {listing}. "
            f"{advice}"
        )


def check_as_asked(settings: dict[str, Any], options: Options) -> None:
    """Refuse group-level `options` that contradict the `settings` of the subjects' fits.

    The options of the fit may be repeated at the group level, but can no longer change it.
    """
    fixed = [name for name in FIT_SETTINGS if name not in ("seed", "surface")]
    # For one mask the group level computes the tests again, but maps are the subjects' own.
    if settings["atlas"] or settings["searchlight"]:
        fixed += QUESTION_SETTINGS
    requested = settings_of(options)
    defaults = settings_of(Options())
    settings = settings | {"metric": settings["metric"] or "mahalanobis"}
    for name in fixed:
        if requested[name] in (defaults[name], settings[name]):
            continue
        fitted = "without it" if settings[name] is None else f"with {_shown(settings[name])}"
        raise ValueError(
            f"{_flag(name)} is {_shown(requested[name])}, but the subjects were fitted {fitted}. "
            "Run the participant level with the new value first, or leave the option out."
        )


def _flag(setting: str) -> str:
    return "The version" if setting == "version" else f"--{setting.replace('_', '-')}"


def _shown(value: Any) -> str:
    """Return a setting's value as an error shows it."""
    if isinstance(value, list):
        return " ".join(map(_shown, value))
    if str(value).startswith("sha256:"):
        return f"the file with digest {value[7:19]}"
    return "not set" if value is None else str(value)
