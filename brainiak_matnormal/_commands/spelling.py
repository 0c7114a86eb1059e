"""Command lines that were clear in an earlier release keep their meaning."""

from collections.abc import Sequence

_COMMON = "help overwrite quiet"
_FIRST_FIT = (
    "mask confound-columns condition-column tr hrf high-pass n-nureg rank null-test no-null-test "
    "surrogates seed atlas searchlight jobs"
)
_SECOND_FIT = "hypotheses confound-strategy start-time lag resamples surface"
_THIRD = "hypothesis-columns control pairs anatomy trials single-trials"

#: The flags that each release added. An abbreviation means what it meant when it was first clear.
_FLAGS = {
    "rsa": [
        f"bold events design confounds out {_FIRST_FIT}",
        f"spm-units conditions {_SECOND_FIT}",
        f"modulators {_THIRD}",
    ],
    "patterns": [
        "images table out hypotheses mask condition-column conditions n-nureg seed atlas "
        f"searchlight surface jobs {_THIRD}"
    ],
    "srm": ["bold mask features no-zscore mpi out", "held-out"],
    "bids": [
        "task derivatives space participant-label participant_label session session-label "
        f"session_label n-jobs n_cpus mpi {_FIRST_FIT} {_SECOND_FIT}",
        f"entities exclude between covariates paired tfce no-tfce conditions modulators {_THIRD}",
    ],
}


def spelled_out(words: Sequence[str]) -> list[str]:
    """Return the words with abbreviated flags in full."""
    if not words or words[0] not in _FLAGS:
        return list(words)
    full = [_in_full(word, _FLAGS[words[0]]) for word in words]
    return _with_one_column(full) if words[0] == "bids" else full


def _in_full(word: str, releases: list[str]) -> str:
    (start, equals, value) = word.partition("=")
    known = _COMMON.split()
    for added in releases:
        known += added.split()
        if len(meant := [x for x in known if f"--{x}".startswith(start)]) == 1:
            return f"--{meant[0]}{equals}{value}"
    return word


def _with_one_column(words: list[str]) -> list[str]:
    """Before the folders and the level, ``--condition-column`` must not take those for columns."""
    levels = [place for place, word in enumerate(words) if word in ("participant", "group")]
    if "--condition-column" not in words[: min(levels, default=0)]:
        return words
    at = words.index("--condition-column")
    return [*words[:at], "=".join(words[at : at + 2]), *words[at + 2 :]]
