"""Read ``--hypotheses``, ``--hypothesis-columns``, ``--control`` and ``--pairs`` as matrices."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._analysis.question import AMPLITUDE, SubjectQuestion
from ..._core.checks import naming
from ..._core.statistics.outliers import listing
from ..._core.typing import Array
from ..._core.warn import warn
from ..._options import QuestionOptions
from ...io._bids.subject import is_per_subject, of_subject
from ...io._columns import from_column, pairs_by_column
from ...io._hypotheses import Reading, interpret, read_pairs
from ...io._hypotheses.labels import UNLABELLED
from ...io._images.names import natural_order
from ...reprsimil import Hypothesis
from .contrasts import read_contrasts

_PLACEHOLDER = re.compile(r"^(sub-)?\{subject\}[\W_]*|[\W_]*(sub-)?\{subject\}")


def read_question(
    options: QuestionOptions,
    conditions: Sequence[str],
    table: pd.DataFrame | None,
    label: str,
    group_conditions: Sequence[str] = (),
) -> SubjectQuestion:
    """Read a subject's hypotheses, controls, pairs and contrasts, and check them before the fit.

    `table` has a row for each of the subject's `conditions`, with its columns of the events. A file
    without labels is taken to list the `group_conditions`, unless its path has ``{subject}``.
    """
    reader = _Reader(
        conditions=list(conditions),
        table=table,
        label=label,
        group_conditions=list(group_conditions or conditions),
    )
    controls = options.control or []
    control_sources = [source for source in controls if source != AMPLITUDE]
    return SubjectQuestion(
        hypotheses=reader.readings(hypothesis_sources(options), "Hypothesis"),
        controls=reader.readings(_by_name(control_sources), "Control"),
        has_amplitude=AMPLITUDE in controls,
        pairs=None if options.pairs is None else reader.pairs(options.pairs),
        metric=options.metric or "mahalanobis",
        contrasts=read_contrasts(options.contrast, list(conditions), table),
    )


def hypothesis_sources(options: QuestionOptions) -> dict[str, Path | str]:
    """Return each hypothesis's file or column, by its name."""
    return _by_name([*(options.hypotheses or []), *(options.hypothesis_columns or [])])


def per_subject_tables(options: QuestionOptions, label: str) -> dict[str, Path]:
    """Return the subject's own files of hypotheses, controls and pairs, for `Record.inputs`."""
    sources = [*(options.hypotheses or []), *(options.control or []), options.pairs]
    paths = [source for source in sources if isinstance(source, Path) and is_per_subject(source)]
    return {f"hypotheses:{path.as_posix()}": of_subject(path, label) for path in paths}


def _by_name(sources: Sequence[Path | str]) -> dict[str, Path | str]:
    """Return the files and columns by their names, which must differ by more than case."""
    by_name: dict[str, Path | str] = {}
    for source in sources:
        name = _name_of(source)
        for other_name, other_source in by_name.items():
            if other_name.casefold() == name.casefold():
                raise ValueError(
                    f"{other_source} and {source} would both be named {name!r}: rename one."
                )
        by_name[name] = source
    return by_name


def _name_of(source: Path | str) -> str:
    """Return a column's name, or a file's stem without ``{subject}``.

    If that leaves nothing of the stem, the file is named after the nearest folder that has a name.
    """
    if not isinstance(source, Path):
        return source.removesuffix(":amount").removesuffix(":category")
    stem = Path(source.name.removesuffix(".gz")).stem
    folders = reversed(source.absolute().parent.parts)
    candidates = (_PLACEHOLDER.sub("", text) for text in (stem, *folders))
    return next(name for name in candidates if name)


@dataclass(frozen=True)
class _Reader:
    """Reads files and columns as matrices over one subject's conditions."""

    conditions: list[str]
    table: pd.DataFrame | None
    label: str
    group_conditions: list[str]

    def readings(self, sources: dict[str, Path | str], kind: str) -> dict[str, Reading]:
        """Read hypotheses or controls. `kind` says which, for errors."""
        readings = {}
        for name, source in sources.items():
            if isinstance(source, Path):
                file_conditions, subject_block = self._file_order(source)
                reading = interpret(of_subject(source, self.label), file_conditions)
                _warn_if_unlabelled(source, reading, file_conditions)
            else:
                file_conditions = self.conditions
                subject_block = None
                reading = from_column(self._table_for(source), source)
            with naming(f"{kind} {name!r}"):
                [second_moment] = reading.hypothesis.matrices(file_conditions, centred=False)
            if file_conditions != self.conditions:
                reading = reading._replace(hypothesis=Hypothesis(second_moment[subject_block]))
            readings[name] = reading
        return readings

    def pairs(self, source: Path | str) -> Array:
        """Return the matrix that says which pairs of conditions count."""
        if not isinstance(source, Path):
            return pairs_by_column(self._table_for(source), source)
        file_conditions, subject_block = self._file_order(source)
        return read_pairs(of_subject(source, self.label), file_conditions)[subject_block]

    def _file_order(self, path: Path) -> tuple[list[str], Any]:
        """Return the conditions that a file without labels lists, and the subject's block of it."""
        file_conditions = self.conditions if is_per_subject(path) else self.group_conditions
        if self.table is not None:
            file_conditions = sorted(file_conditions, key=natural_order)
        positions = pd.Index(file_conditions).get_indexer(self.conditions)
        return file_conditions, np.ix_(positions, positions)

    def _table_for(self, column: str) -> pd.DataFrame:
        if self.table is None:
            raise ValueError(
                f"{column!r} is taken as a column of the events, but no events were read for this "
                "subject. Give a table's file instead, or fit the subject with --events."
            )
        return self.table


def _warn_if_unlabelled(source: Path, reading: Reading, conditions: list[str]) -> None:
    """A model in another tool's order of conditions would give a wrong answer in silence."""
    if UNLABELLED in reading.description:
        warn(
            f"{source.name} has no labels, so its conditions are taken to be in this order: "
            f"{listing(conditions)}. If they are not, label its rows with the conditions' names."
        )
