"""Keep the command lines of earlier releases working.

argparse accepts any unambiguous abbreviation of a flag, so a new flag could make an abbreviation
in a user's script ambiguous. We expand abbreviations before argparse sees them.
"""

from collections.abc import Sequence

_COMMON = "help overwrite quiet"
_FIRST_FIT = (
    "mask confound-columns condition-column tr hrf high-pass n-nureg rank null-test no-null-test "
    "surrogates seed atlas searchlight jobs"
)
_SECOND_FIT = "hypotheses confound-strategy start-time lag resamples surface"
_THIRD = "hypothesis-columns control pairs anatomy trials single-trials"

#: For each command, the flags that each release added. An abbreviation keeps the meaning that it
#: had in the first release in which it matched exactly one flag.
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
    """Return the command line with its abbreviated flags written in full."""
    if not words or words[0] not in _FLAGS:
        return list(words)
    command = words[0]
    expanded = [_in_full(word, _FLAGS[command]) for word in words]
    return _with_one_column(expanded) if command == "bids" else expanded


def _in_full(word: str, flags_by_release: list[str]) -> str:
    abbreviation, equals, value = word.partition("=")
    known_flags = _COMMON.split()
    for added_flags in flags_by_release:
        known_flags += added_flags.split()
        matches = [flag for flag in known_flags if f"--{flag}".startswith(abbreviation)]
        if len(matches) == 1:
            return f"--{matches[0]}{equals}{value}"
    return word


def _with_one_column(words: list[str]) -> list[str]:
    """Give ``--condition-column`` a single value if it comes before the positional arguments.

    The flag once took one column and now takes several, so it would swallow RAW, OUT and the level.
    """
    level_positions = [i for i, word in enumerate(words) if word in ("participant", "group")]
    before_level = words[: min(level_positions, default=0)]
    if "--condition-column" not in before_level:
        return words
    position = words.index("--condition-column")
    flag_with_column = "=".join(words[position : position + 2])
    return [*words[:position], flag_with_column, *words[position + 2 :]]
