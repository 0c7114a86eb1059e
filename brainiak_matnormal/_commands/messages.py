"""What a command prints when it has finished."""

import sys
from collections.abc import Mapping, Sequence

from .._results.names import RECORD, REPORT, Names
from .pipes import tolerating_closed_pipe


def announce(verdict: Sequence[str], names: Names, owners: Mapping[str, str]) -> None:
    """Print the verdict, and then each file that was written, with the report last.

    `owners` says for each file whose results it holds, such as "sub-01", or is empty for it.
    """
    report = names.path(REPORT)
    record = names.path(RECORD)
    owners = {**owners, record.name: owners[report.name]}
    lines = [" ".join(verdict)]
    for name in sorted(owners.keys() - {report.name}):
        whose = f" ({owners[name]})" if owners[name] else ""
        lines.append(f"Wrote {names.folder / name}{whose}")
    lines.append(f"Wrote {report}")
    say("\n".join(lines))


def say(text: str) -> None:
    """Print to standard output, escaping any character that its encoding lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    printable = text.encode(encoding, "backslashreplace").decode(encoding)
    with tolerating_closed_pipe(sys.stdout):
        print(printable, flush=True)
