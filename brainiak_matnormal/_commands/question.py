"""From ``--hypotheses``, ``--hypothesis-columns``, ``--control`` and ``--pairs`` to `compare`."""

import re
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from .._core.checks import naming
from .._core.typing import Array
from ..io._bids.subject import of_subject
from ..io._columns import from_column, pairs_by_column
from ..io._hypotheses import Reading, interpret, read_pairs
from ..io._images.names import natural_order
from ..reprsimil import Hypothesis

Readings = dict[str, Reading]

AMPLITUDE = "amplitude"
_PLACEHOLDER = re.compile(r"^(sub-)?\{subject\}[\W_]*|[\W_]*(sub-)?\{subject\}")


@dataclass(frozen=True)
class Question:
    """One subject's, in the order of its conditions. `pairs` are True where they count."""

    hypotheses: Readings = field(default_factory=dict)
    controls: Readings = field(default_factory=dict)
    has_amplitude: bool = False
    pairs: Array | None = None

    @classmethod
    def read(
        cls,
        arguments: Namespace,
        conditions: Sequence[str],
        table: pd.DataFrame | None,
        label: str,
        everyones: Sequence[str] = (),
    ) -> Self:
        """Read the files, and refuse now what `compare` would refuse after the fit.

        `table` describes the conditions. A file without labels follows `everyones` conditions,
        unless it is the subject's own.
        """
        reader = _Reader(list(conditions), table, label, list(everyones or conditions))
        controls = [one for one in arguments.control or [] if one != AMPLITUDE]
        return cls(
            reader.readings(hypotheses_named(arguments), "Hypothesis"),
            reader.readings(named(controls), "Control"),
            AMPLITUDE in (arguments.control or []),
            None if arguments.pairs is None else reader.pairs(arguments.pairs),
        )

    def __bool__(self) -> bool:
        return bool(self.hypotheses)

    @property
    def bare(self) -> dict[str, Hypothesis]:
        return {name: reading.hypothesis for name, reading in self.hypotheses.items()}

    @property
    def options(self) -> dict[str, Any]:
        """The keyword arguments of `compare`."""
        control: dict[str, Any] = {name: one.hypothesis for name, one in self.controls.items()}
        return {
            "control": control | ({"": AMPLITUDE} if self.has_amplitude else {}),
            "pairs": self.pairs,
        }

    @property
    def descriptions(self) -> dict[str, str]:
        """What each part was taken for, in words."""
        words = {name: one.description for name, one in self.hypotheses.items()}
        words |= {f"Control: {name}": one.description for name, one in self.controls.items()}
        if self.has_amplitude:
            words[f"Control: {AMPLITUDE}"] = "differences in the mean response over voxels"
        if self.pairs is not None:
            counts = self.pairs[np.triu_indices(len(self.pairs), 1)]
            words["Pairs that count"] = f"{counts.sum():,} of {counts.size:,}"
        return words


def check_asked(arguments: Namespace) -> None:
    if not hypotheses_named(arguments) and (arguments.control or arguments.pairs):
        raise ValueError("--control and --pairs need --hypotheses or --hypothesis-columns.")


def hypotheses_named(arguments: Namespace) -> dict[str, Path | str]:
    return named([*(arguments.hypotheses or []), *(arguments.hypothesis_columns or [])])


def named(sources: Sequence[Path | str]) -> dict[str, Path | str]:
    """Name a column by itself, and a file by its stem without ``{subject}``, or else its folder."""
    found: dict[str, Path | str] = {}
    for source in sources:
        name = str(source).removesuffix(":amount").removesuffix(":category")
        if isinstance(source, Path):
            parts = (
                Path(source.name.removesuffix(".gz")).stem,
                *source.absolute().parent.parts[::-1],
            )
            name = next(filter(None, (_PLACEHOLDER.sub("", part) for part in parts)))
        if twin := next((own for own in found if own.casefold() == name.casefold()), None):
            raise ValueError(
                f"{found[twin]} and {source} would both be named {name!r}: rename one."
            )
        found[name] = source
    return found


def is_own(path: Path | str) -> bool:
    """Whether each subject has a file of its own."""
    return "{subject}" in str(path)


@dataclass(frozen=True)
class _Reader:
    conditions: list[str]
    table: pd.DataFrame | None
    label: str
    everyones: list[str]

    def readings(self, sources: dict[str, Path | str], kind: str) -> Readings:
        readings = {}
        for name, source in sources.items():
            if isinstance(source, Path):
                listed, places = self._order(source)
                reading = interpret(of_subject(source, self.label), listed)
            else:
                listed, places = self.conditions, None
                reading = from_column(self._described(source), source)
            with naming(f"{kind} {name!r}"):
                [moment] = reading.hypothesis.matrices(listed, centred=False)
            is_same = listed == self.conditions
            readings[name] = (
                reading if is_same else reading._replace(hypothesis=Hypothesis(moment[places]))
            )
        return readings

    def pairs(self, source: Path | str) -> Array:
        if not isinstance(source, Path):
            return pairs_by_column(self._described(source), source)
        listed, places = self._order(source)
        return read_pairs(of_subject(source, self.label), listed)[places]

    def _order(self, path: Path) -> tuple[list[str], Any]:
        """Return the order of a table without labels, and the subject's rows and columns in it."""
        listed = self.conditions if is_own(path) else self.everyones
        listed = sorted(listed, key=natural_order) if self.table is not None else listed
        return listed, np.ix_(*[pd.Index(listed).get_indexer(self.conditions)] * 2)

    def _described(self, source: str) -> pd.DataFrame:
        if self.table is None:
            raise ValueError(f"{source!r} is no file, and a column needs events that were read.")
        return self.table
