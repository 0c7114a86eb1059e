"""Refuse a group whose subjects were fitted differently, or not as the group is asked to be."""

from collections import defaultdict
from typing import Any

from ..._options import Options
from ..record import FIT_SETTINGS, QUESTION_SETTINGS, settings_of


def check_alike(labels: list[str], settings: list[dict[str, Any]]) -> None:
    for name in dict.fromkeys(name for own in settings for name in own if name != "order"):
        holders = defaultdict(list)
        for label, own in zip(labels, settings, strict=True):
            holders[_shown(own.get(name))].append(f"sub-{label}")
        if len(holders) == 1:
            continue
        ways = "; ".join(f"{value} for {', '.join(who)}" for value, who in holders.items())
        advice = "Run the participant level alike for all."
        if name in ("mask", "atlas"):
            advice += " For a file of each subject's own, put {subject} in its path."
        raise ValueError(
            f"The subjects were fitted with different settings. {_flag(name)} is {ways}. {advice}"
        )


def check_as_asked(settings: dict[str, Any], options: Options) -> None:
    """The options of the fit may be repeated for the group, but cannot change it any more."""
    fixed = [name for name in FIT_SETTINGS if name not in ("seed", "surface")]
    if settings["atlas"] or settings["searchlight"]:  # One mask may be asked another question.
        fixed += QUESTION_SETTINGS
    asked = settings_of(options)
    defaults = settings_of(Options())
    settings = settings | {"metric": settings["metric"] or "mahalanobis"}
    for name in fixed:
        if asked[name] not in (defaults[name], settings[name]):
            raise ValueError(
                f"{_flag(name)} is {_shown(asked[name])}, but the subjects were fitted with "
                f"{_shown(settings[name])}: run the participant level with it first."
            )


def _flag(setting: str) -> str:
    return "The version" if setting == "version" else f"--{setting.replace('_', '-')}"


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return " ".join(map(_shown, value))
    if str(value).startswith("sha256:"):
        return f"the file with digest {value[7:19]}"
    return "not set" if value is None else str(value)
