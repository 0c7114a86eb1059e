"""Read one subject's stored results, of any format, as the `Member` that the group level takes.

This is the only module that knows how the older formats differ:

- Formats 1 to 3 have no distances, no summaries of an atlas's regions and no unique shares by
  region. Their shares are partly whitened.
- Format 2 also has no shares by region and no amplitudes, and its hypotheses were stored centred.
- Format 1 also has no cross-validated products between runs, so its tests are withheld.
"""

import json
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from ..._analysis.group.cohort import Member
from ..._analysis.question import Contrast, SubjectQuestion
from ..._core.storage.saving import open_archive
from ..._core.typing import Array
from ..._options import Options
from ...io._hypotheses import Reading
from ...io._images.spaces import Space, map_files
from ...reprsimil import CrossValidation, Hypothesis, RegionSummaries
from ..names import RECORD, Analysis, Names
from ..outputs import CROSSVALIDATION, MASK, REGION_SUMMARIES, STATISTICS
from ..record import FORMAT, Record, settings_of

#: The entries of `Record.summary` that older formats may lack.
_SUMMARY_DEFAULTS: dict[str, Any] = {
    "readings": {},
    "controls": {},
    "has_amplitude": False,
    "is_patterns": False,
    "contrasts": {},
    "order": [],
}


@dataclass(frozen=True)
class StoredSubject:
    """A finished subject in a results folder. Defaults fill in what an older `record` lacks."""

    label: str
    analysis: Analysis
    names: Names
    record: Record

    @classmethod
    def at(cls, path: Path, root: Path) -> Self:
        """Open the record at `path`, in the results folder `root`."""
        record = Record.read(path)
        if record.format > FORMAT:
            raise ValueError(f"{path} is from a later release: upgrade the package to read it.")
        settings = settings_of(Options()) | record.settings
        record = replace(record, settings=settings, summary=_SUMMARY_DEFAULTS | record.summary)
        names = Names(folder=path.parent, prefix=path.name.removesuffix(RECORD), root=root)
        subject_folder, *session_folders = path.parent.relative_to(root).parts
        if names.is_bids:
            sessions = settings["session"]
        else:  # The results of rsa and patterns state their session only in their folder's name.
            sessions = [folder.removeprefix("ses-") for folder in session_folders] or None
        analysis = Analysis(settings["task"], settings["space"], sessions, settings["entities"])
        label = subject_folder.removeprefix("sub-")
        return cls(label=label, analysis=analysis, names=names, record=record)

    @property
    def has_early_names(self) -> bool:
        """Whether the files are named as in formats 1 and 2, which stated at most one session."""
        assert self.names.root is not None
        return self.names.is_bids and self.names != self.analysis.names(self.names.root, self.label)

    @property
    def is_by_region(self) -> bool:
        return any(self.record.settings[name] is not None for name in ("atlas", "searchlight"))

    @property
    def needed_files(self) -> list[Path]:
        """The files that the group level cannot do without."""
        settings = self.record.settings
        endings = [STATISTICS]
        has_similarity = not (settings["single_trials"] or settings["no_similarity"])
        if self.record.format >= 2 and (has_similarity or not self.is_by_region):
            endings.append(CROSSVALIDATION)
        if self.record.format >= 4 and settings["atlas"] and not settings["single_trials"]:
            endings.append(REGION_SUMMARIES)
        return list(map(self.names.path, endings))

    def member(self) -> Member:
        """Return the subject for the group's analysis, which reads its large arrays on demand."""
        question, condition_table = self._question()
        return Member(
            label=self.label,
            session=(self.analysis.sessions or [""])[0],
            summary=self.record.summary,
            hypotheses=self.record.hypotheses,
            question=question,
            condition_table=condition_table,
            statistic=self._statistic,
            crossvalidation=partial(CrossValidation.load, self.names.path(CROSSVALIDATION)),
            space=self._space,
            has_tests=self.record.format >= 2,
            has_region_shares=self.record.format >= 3,
            is_current=self.record.format >= 4,
            region_summaries=self._region_summaries,
            stored_evidence=self._stored_evidence,
        )

    def _statistic(self, name: str) -> Array:
        with open_archive(self.names.path(STATISTICS)) as archive:
            if name not in archive:
                raise ValueError(
                    f"The result of sub-{self.label} is from an earlier release, and lacks the "
                    f"array {name!r}. Run the participant level again."
                )
            return archive[name]

    def _region_summaries(self, regions: list[str]) -> RegionSummaries:
        return RegionSummaries.load(self.names.path(REGION_SUMMARIES), names=regions)

    def _space(self) -> Space:
        stem = self.names.path(MASK.file_name(is_bids=self.names.is_bids))
        if not map_files(stem):
            raise ValueError(
                f"The mask is missing from the results of sub-{self.label}: run the participant "
                "level again."
            )
        return Space.of(str(stem))

    def _question(self) -> tuple[SubjectQuestion, pd.DataFrame | None]:
        """Return the subject's hypotheses and contrasts, and the table of its conditions."""
        summary = self.record.summary
        question = SubjectQuestion(
            has_amplitude=summary["has_amplitude"],
            metric=self.record.settings["metric"] or "mahalanobis",
            contrasts={name: Contrast(*sides) for name, sides in summary["contrasts"].items()},
            order=summary["order"],
        )
        with open_archive(self.names.path(STATISTICS)) as archive:
            if self.record.format >= 2 and "hypotheses" in archive:
                question = replace(
                    question,
                    hypotheses=_readings(summary["readings"], archive["hypotheses"]),
                    controls=_readings(summary["controls"], archive.get("controls", ())),
                    pairs=archive.get("counted_pairs"),
                )
            table_json = archive.get("condition_table")
        if table_json is None:
            return question, None
        return question, pd.DataFrame(**json.loads(str(table_json)))

    def _stored_evidence(self) -> pd.DataFrame:
        """Return the log Bayes factors and the noise ceiling that the participant level wrote."""
        columns = ["log_bf", "ceiling_lower", "ceiling_upper"]
        path = self.names.path("hypotheses.tsv")
        if not (self.record.hypotheses and path.is_file()):
            return pd.DataFrame(columns=columns, dtype=np.float64)
        return pd.read_csv(path, sep="\t")[columns].set_axis(list(self.record.hypotheses))


def _readings(descriptions: dict[str, str], moments: Any) -> dict[str, Reading]:
    """Rebuild hypotheses or controls from their descriptions and their second-moment matrices."""
    pairs = zip(descriptions.items(), moments, strict=True)
    return {name: Reading(Hypothesis(moment), text) for (name, text), moment in pairs}
