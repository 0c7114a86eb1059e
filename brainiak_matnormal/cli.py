"""The command ``brainiak-matnormal``: which part runs, and how errors are reported."""

import argparse
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import Any, NoReturn

from . import __version__
from ._commands.arguments import add_bids, add_demo, add_patterns, add_rsa, add_srm, add_trials
from ._commands.spelling import spelled_out
from ._options import Options

__all__ = ["main"]

_NAME = "brainiak-matnormal"
_EXAMPLES = {
    "rsa": "rsa --bold run-*_bold.nii.gz --events run-*_events.tsv --mask mask.nii.gz --out out",
    "bids": "bids study results participant --task faces --hypotheses animacy.tsv shape.tsv",
    "patterns": "patterns --images betas.nii.gz --table betas.tsv --mask mask.nii.gz --out out",
    "trials": "trials --bids study --task faces --atlas rois.nii.gz --decode trial_type --out out",
    "srm": "srm --bids study --task film --atlas parcels.nii.gz --features 10 --out results",
    "demo": "demo --out demo.png",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = _options(sys.argv[1:] if argv is None else argv)
    from ._core.threads import at_most, own_cores  # Later, so that --help stays quick.

    with warnings.catch_warnings(), _ending_on_sigterm():
        warnings.showwarning = lambda message, *_: _say("warning", message)
        try:
            command = import_module(f"{__package__}._commands.{options.command}")
            with at_most(own_cores()):
                command.run(options)
        except (ValueError, OSError, MemoryError, ImportError) as error:
            _say("error", error)
            return 1
        except KeyboardInterrupt:
            _say("error", "interrupted")
            return 130
    return 0


def _options(words: Sequence[str]) -> Options:
    return Options.parsed(**vars(_parser().parse_args(spelled_out(words))))


@contextmanager
def _ending_on_sigterm() -> Iterator[None]:
    """Let SIGTERM unwind the command, ending its workers and deleting its drafts."""

    def end(number: int, _: Any) -> NoReturn:
        _say("error", "terminated")
        raise SystemExit(128 + number)

    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            earlier = signal.signal(signal.SIGTERM, end)
            stack.callback(signal.signal, signal.SIGTERM, earlier or signal.SIG_DFL)
        yield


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
        ("patterns", "Do so from the beta images of a GLM.", add_patterns),
        ("trials", "Estimate a beta image for every trial, and decode.", add_trials),
        ("srm", "Align subjects who saw the same stimulus.", add_srm),
        ("demo", "Fit simulated data, and draw the estimate beside the truth.", add_demo),
    ]:
        epilog = f"example:\n  {_NAME} {_EXAMPLES[name]}"
        command = commands.add_parser(name, help=summary, description=summary, epilog=epilog)
        add_arguments(command)
        command.add_argument("--overwrite", action="store_true", help="replace earlier results")
        command.add_argument("--quiet", action="store_true", help="show no progress")
    return parser
