"""The numbers of features among which a shared response model chooses."""

from typing import Any

from .checks import check_count

#: What ``features="auto"`` tries. Matching changes slowly with the number, so few are enough.
_CANDIDATES = (5, 10, 20, 50)


def feature_counts(features: Any, name: str = "features") -> tuple[int, ...]:
    """Return the rising numbers to try, which is only the given one unless that is "auto"."""
    if isinstance(features, str):
        if features != "auto":
            raise ValueError(f"{name} must be 'auto' or a whole number, got {features!r}.")
        return _CANDIDATES
    return (check_count(features, name),)
