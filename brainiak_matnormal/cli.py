"""The program ``brainiak-matnormal``: it parses the arguments, runs a command and prints errors."""

import argparse
import signal
import sys
import textwrap
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from typing import Any, NoReturn

from . import __version__
from ._commands import descriptions
from ._commands.arguments import add_bids, add_demo, add_patterns, add_rsa, add_srm, add_trials
from ._commands.pipes import tolerating_closed_pipe
from ._commands.shared_arguments import add_overwrite_and_quiet
from ._commands.spelling import spelled_out
from ._options import Options

__all__ = ["main"]

_NAME = "brainiak-matnormal"
_HELP_WIDTH = 78


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``brainiak-matnormal`` with the arguments `argv`, by default the command line's.

    Returns
    -------
    int
        The exit status: 0 for success, 1 after an error, and 130 after an interruption.
    """
    try:
        return _run(_options(sys.argv[1:] if argv is None else argv))
    finally:
        # Left to Python's exit, this flush would print an error if the pipe is closed.
        with suppress(OSError), tolerating_closed_pipe(sys.stdout):
            print(end="", flush=True)


def _run(options: Options) -> int:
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
    arguments = _parser().parse_args(spelled_out(words))
    return Options.parsed(**vars(arguments))


@contextmanager
def _ending_on_sigterm() -> Iterator[None]:
    """Let SIGTERM unwind the command, ending its workers and deleting its drafts."""

    def end(number: int, _: Any) -> NoReturn:
        _say("error", "terminated")
        raise SystemExit(128 + number)

    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            previous_handler = signal.signal(signal.SIGTERM, end)
            stack.callback(signal.signal, signal.SIGTERM, previous_handler or signal.SIG_DFL)
        yield


def _say(kind: str, message: Any) -> None:
    """Print an error or a warning on one line."""
    line = " ".join(str(message).split())
    with tolerating_closed_pipe(sys.stderr):
        print(f"{_NAME}: {kind}: {line}", file=sys.stderr)


class _HelpFormatter(argparse.RawDescriptionHelpFormatter):
    """Keeps the layout of descriptions and examples, and never breaks a flag at its hyphen."""

    def _split_lines(self, text: str, width: int) -> list[str]:
        return textwrap.wrap(text, width, break_on_hyphens=False)


class _Parser(argparse.ArgumentParser):
    """Reports a wrong argument on one line, without the usage."""

    def __init__(self, **options: Any) -> None:
        super().__init__(formatter_class=_HelpFormatter, **options)

    def error(self, message: str) -> NoReturn:
        _say("error", f"{message}. See {self.prog} --help.")
        raise SystemExit(2)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog=_NAME,
        description=_wrapped([descriptions.PROGRAM]),
        epilog=_examples(
            {
                "See a command's options, with examples": "bids --help",
                "Write a small BIDS study to try the commands on": "demo --study study",
            }
        ),
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(title="commands", dest="command", required=True)
    for name, description, add_arguments in [
        ("rsa", descriptions.RSA, add_rsa),
        ("bids", descriptions.BIDS, add_bids),
        ("patterns", descriptions.PATTERNS, add_patterns),
        ("trials", descriptions.TRIALS, add_trials),
        ("srm", descriptions.SRM, add_srm),
        ("demo", descriptions.DEMO, add_demo),
    ]:
        command = commands.add_parser(
            name,
            help=description.summary,
            usage=f"%(prog)s {description.usage}" if description.usage else None,
            description=_wrapped(description.paragraphs),
            epilog=_examples(description.examples),
        )
        add_arguments(command)
    # The other commands list these two options under a heading.
    add_overwrite_and_quiet(commands.choices["demo"])
    return parser


def _wrapped(paragraphs: Sequence[str]) -> str:
    return "\n\n".join(
        textwrap.fill(paragraph, _HELP_WIDTH, break_on_hyphens=False) for paragraph in paragraphs
    )


def _examples(examples: Mapping[str, str]) -> str:
    """Lay out each example under what it does, in lines that can be pasted into a shell."""
    blocks = []
    for purpose, arguments in examples.items():
        start, *options = arguments.split(" --")
        lines = [f"    {_NAME} {start}"]
        for option in options:
            if len(f"{lines[-1]} --{option} \\") <= _HELP_WIDTH:
                lines[-1] += f" --{option}"
            else:
                lines.append(f"        --{option}")
        blocks.append(f"  {purpose}:\n" + " \\\n".join(lines))
    return "examples:\n" + "\n\n".join(blocks)
