"""What a command prints when it has finished."""

import sys
from collections.abc import Mapping, Sequence

from .._results.names import RECORD, REPORT, Names


def announce(verdict: Sequence[str], names: Names, owners: Mapping[str, str]) -> None:
    """Print the verdict, each file with whose results it holds, and last the report."""
    report = names.path(REPORT)
    lines = [" ".join(verdict)]
    owners = {**owners, names.path(RECORD).name: owners[report.name]}
    for name in sorted(owners.keys() - {report.name}):
        whose = f" ({owners[name]})" if owners[name] else ""
        lines.append(f"Wrote {names.folder / name}{whose}")
    say("\n".join([*lines, f"Wrote {report}"]))


def say(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"  # A path may hold characters that the log cannot.
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
