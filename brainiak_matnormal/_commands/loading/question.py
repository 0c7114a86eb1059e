"""From ``--hypotheses``, ``--hypothesis-columns``, ``--control`` and ``--pairs`` to matrices."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._analysis.question import AMPLITUDE, SubjectQuestion
from ..._core.checks import naming
from ..._core.typing import Array
from ..._options import QuestionOptions
from ...io._bids.subject import is_per_subject, of_subject
from ...io._columns import from_column, pairs_by_column
from ...io._hypotheses import Reading, interpret, read_pairs
from ...io._images.names import natural_order
from ...reprsimil import Hypothesis
from .contrasts import read_contrasts

_PLACEHOLDER = re.compile(r"^(sub-)?\{subject\}[\W_]*|[\W_]*(sub-)?\{subject\}")


def read_question(
    asked: QuestionOptions,
    conditions: Sequence[str],
    table: pd.DataFrame | None,
    label: str,
    group_conditions: Sequence[str] = (),
) -> SubjectQuestion:
    """Read the files, and refuse now what `compare` would refuse after the fit.

    `table` describes the conditions. A file without labels follows the `group_conditions`, unless
    it is the subject's own.
    """
    reader = _Reader(list(conditions), table, label, list(group_conditions or conditions))
    controls = [one for one in asked.control or [] if one != AMPLITUDE]
    return SubjectQuestion(
        hypotheses=reader.readings(hypothesis_sources(asked), "Hypothesis"),
        controls=reader.readings(_named(controls), "Control"),
        has_amplitude=AMPLITUDE in (asked.control or []),
        pairs=None if asked.pairs is None else reader.pairs(asked.pairs),
        metric=asked.metric or "mahalanobis",
        contrasts=read_contrasts(asked.contrast, list(conditions), table),
    )


def hypothesis_sources(asked: QuestionOptions) -> dict[str, Path | str]:
    """Return each hypothesis's file or column, by its name."""
    return _named([*(asked.hypotheses or []), *(asked.hypothesis_columns or [])])


def per_subject_tables(asked: QuestionOptions, label: str) -> dict[str, Path]:
    """Return the subject's own files of hypotheses, controls and pairs, for `Record.inputs`."""
    sources = [*(asked.hypotheses or []), *(asked.control or []), asked.pairs]
    paths = [source for source in sources if isinstance(source, Path) and is_per_subject(source)]
    return {f"hypotheses:{path.as_posix()}": of_subject(path, label) for path in paths}


def _named(sources: Sequence[Path | str]) -> dict[str, Path | str]:
    """Name a column by itself, and a file by its stem without ``{subject}``, or else its folder."""
    found: dict[str, Path | str] = {}
    for source in sources:
        name = str(source).removesuffix(":amount").removesuffix(":category")
        if isinstance(source, Path):
            stem = Path(source.name.removesuffix(".gz")).stem
            candidates = stem, *source.absolute().parent.parts[::-1]
            name = next(filter(None, (_PLACEHOLDER.sub("", one) for one in candidates)))
        if twin := next((own for own in found if own.casefold() == name.casefold()), None):
            raise ValueError(
                f"{found[twin]} and {source} would both be named {name!r}: rename one."
            )
        found[name] = source
    return found


@dataclass(frozen=True)
class _Reader:
    conditions: list[str]
    table: pd.DataFrame | None
    label: str
    group_conditions: list[str]

    def readings(self, sources: dict[str, Path | str], kind: str) -> dict[str, Reading]:
        readings = {}
        for name, source in sources.items():
            if isinstance(source, Path):
                listed, places = self._order(source)
                reading = interpret(of_subject(source, self.label), listed)
            else:
                listed = self.conditions
                places = None
                reading = from_column(self._described(source), source)
            with naming(f"{kind} {name!r}"):
                [moment] = reading.hypothesis.matrices(listed, centred=False)
            if listed != self.conditions:
                reading = reading._replace(hypothesis=Hypothesis(moment[places]))
            readings[name] = reading
        return readings

    def pairs(self, source: Path | str) -> Array:
        if not isinstance(source, Path):
            return pairs_by_column(self._described(source), source)
        listed, places = self._order(source)
        return read_pairs(of_subject(source, self.label), listed)[places]

    def _order(self, path: Path) -> tuple[list[str], Any]:
        """Return the order of a table without labels, and the subject's rows and columns in it."""
        listed = self.conditions if is_per_subject(path) else self.group_conditions
        if self.table is not None:
            listed = sorted(listed, key=natural_order)
        places = pd.Index(listed).get_indexer(self.conditions)
        return listed, np.ix_(places, places)

    def _described(self, source: str) -> pd.DataFrame:
        if self.table is None:
            raise ValueError(f"{source!r} is no file, and a column needs events that were read.")
        return self.table
