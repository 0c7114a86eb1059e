"""The command ``brainiak-matnormal``: which part runs, and how errors are reported."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NoReturn

from . import __version__
from ._commands.arguments import add_bids, add_demo, add_rsa, add_srm

__all__ = ["main"]

_NAME = "brainiak-matnormal"
_EXAMPLES = {
    "rsa": "rsa --bold run-*_bold.nii.gz --events run-*_events.tsv --mask mask.nii.gz --out out",
    "bids": "bids study results participant --task faces --hypotheses animacy.tsv shape.tsv",
    "srm": "srm --bold sub-*_bold.nii.gz --mask mask.nii.gz --features 20 --out results",
    "demo": "demo --out demo.png",
}

#: An abbreviation that was clear among these flags stays so, whatever flags have joined them.
_FIRST_FLAGS = {
    "rsa": "bold events design mask confounds confound-columns condition-column tr hrf high-pass "
    "n-nureg rank null-test no-null-test surrogates seed atlas searchlight jobs",
    "srm": "bold mask features no-zscore mpi",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = _parser().parse_args(_spelled_out(sys.argv[1:] if argv is None else argv))
    from ._core.threads import at_most, own_cores  # Later, so that --help stays quick.

    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: _say("warning", message)
        try:
            command = import_module(f"{__package__}._commands.{arguments.command}")
            with at_most(own_cores()):
                command.run(arguments)
        except (ValueError, OSError, MemoryError, ImportError) as error:
            _say("error", error)
            return 1
        except KeyboardInterrupt:
            _say("error", "interrupted")
            return 130
    return 0


def _spelled_out(words: Sequence[str]) -> list[str]:
    if not words or words[0] not in _FIRST_FLAGS:
        return list(words)
    flags = [f"--{name}" for name in f"{_FIRST_FLAGS[words[0]]} help out overwrite quiet".split()]

    def in_full(word: str) -> str:
        start, equals, value = word.partition("=")
        meant = [flag for flag in flags if flag.startswith(start)]
        return meant[0] + equals + value if len(meant) == 1 else word

    return list(map(in_full, words))


def _say(kind: str, message: Any) -> None:
    print(f"{_NAME}: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, **options)

    def error(self, message: str) -> NoReturn:
        _say("error", f"{message}. See {self.prog} --help.")
        raise SystemExit(2)


def _parser() -> argparse.ArgumentParser:
    examples = "".join(f"\n  {_NAME} {example}" for example in _EXAMPLES.values())
    parser = _Parser(
        prog=_NAME, description="Matrix-normal models for fMRI.", epilog=f"examples:{examples}"
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary, add_arguments in [
        ("rsa", "Estimate how similar the conditions' response patterns are.", add_rsa),
        ("bids", "Do so for each subject of a BIDS folder, and then for the group.", add_bids),
        ("srm", "Align subjects who saw the same stimulus.", add_srm),
        ("demo", "Fit simulated data, and draw the estimate beside the truth.", add_demo),
    ]:
        epilog = f"example:\n  {_NAME} {_EXAMPLES[name]}"
        command = commands.add_parser(name, help=summary, description=summary, epilog=epilog)
        add_arguments(command)
        command.add_argument("--overwrite", action="store_true", help="replace earlier results")
        command.add_argument("--quiet", action="store_true", help="show no progress")
    return parser
