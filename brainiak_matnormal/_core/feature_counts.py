"""The numbers of features among which a shared response model chooses."""

from typing import Any

from .checks import check_count

#: What ``features="auto"`` tries. Accuracy changes slowly with the number, so a few are enough.
_CANDIDATES = (5, 10, 20, 50)


def feature_counts(features: Any, name: str = "features") -> tuple[int, ...]:
    """Return the numbers of features to try, in ascending order: several for "auto", else one."""
    if isinstance(features, str):
        if features != "auto":
            raise ValueError(f"{name} must be 'auto' or a whole number, got {features!r}.")
        return _CANDIDATES
    return (check_count(features, name),)
