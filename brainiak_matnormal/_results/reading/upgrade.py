"""One subject's stored results, of any format, as the `Member` that the group level takes.

Format 1 has no products between runs, so its tests are withheld. Format 2 has no shares by region
and no amplitudes, and only centred hypotheses. Formats up to 3 have no distances, no summaries of
an atlas's regions and no unique shares by region, and their shares are partly whitened. Nothing
else knows of formats.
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
    """A finished subject in a results folder. Its `record` has every field of today's."""

    label: str
    analysis: Analysis
    names: Names
    record: Record

    @classmethod
    def at(cls, path: Path, root: Path) -> Self:
        """Open the record at `path`. Without BIDS names, its folders name the session."""
        record = Record.read(path)
        if record.format > FORMAT:
            raise ValueError(f"{path} is from a later release: upgrade the package to read it.")
        settings = settings_of(Options()) | record.settings
        record = replace(record, settings=settings, summary=_SUMMARY_DEFAULTS | record.summary)
        label, *in_folders = (part[4:] for part in path.parent.relative_to(root).parts)
        names = Names(path.parent, path.name.removesuffix(RECORD), root)
        sessions = settings["session"] if names.is_bids else in_folders or None
        analysis = Analysis(settings["task"], settings["space"], sessions, settings["entities"])
        return cls(label, analysis, names, record)

    @property
    def has_early_names(self) -> bool:
        """Formats 1 and 2 stated no more than one session in a name."""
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
        if self.record.format >= 2 and not (settings["single_trials"] and self.is_by_region):
            endings.append(CROSSVALIDATION)
        if self.record.format >= 4 and settings["atlas"] and not settings["single_trials"]:
            endings.append(REGION_SUMMARIES)
        return list(map(self.names.path, endings))

    def member(self) -> Member:
        question, condition_table = self._question()
        has_tests = self.record.format >= 2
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
            has_tests=has_tests,
            has_region_shares=self.record.format >= 3,
            is_current=self.record.format >= 4,
            region_summaries=self._region_summaries,
            own_evidence=self._own_evidence,
        )

    def _statistic(self, name: str) -> Array:
        with open_archive(self.names.path(STATISTICS)) as archive:
            if name not in archive:
                raise ValueError(f"it is from an earlier release, and lacks {name}. Run it again.")
            return archive[name]

    def _region_summaries(self, regions: list[str]) -> RegionSummaries:
        return RegionSummaries.load(self.names.path(REGION_SUMMARIES), names=regions)

    def _space(self) -> Space:
        stem = self.names.path(MASK.file_name(is_bids=self.names.is_bids))
        if not map_files(stem):
            raise ValueError(
                f"sub-{self.label} has lost its mask: run the participant level again."
            )
        return Space.of(str(stem))

    def _question(self) -> tuple[SubjectQuestion, pd.DataFrame | None]:
        """Return what the subject was asked, and the table of its conditions."""
        summary = self.record.summary
        question = SubjectQuestion(
            has_amplitude=summary["has_amplitude"],
            metric=self.record.settings["metric"] or "mahalanobis",
            contrasts={name: Contrast(*own) for name, own in summary["contrasts"].items()},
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
            text = archive.get("condition_table")
        return question, None if text is None else pd.DataFrame(**json.loads(str(text)))

    def _own_evidence(self) -> pd.DataFrame:
        columns = ["log_bf", "ceiling_lower", "ceiling_upper"]
        path = self.names.path("hypotheses.tsv")
        if not (self.record.hypotheses and path.is_file()):
            return pd.DataFrame(columns=columns, dtype=np.float64)
        return pd.read_csv(path, sep="\t")[columns].set_axis(list(self.record.hypotheses))


def _readings(descriptions: dict[str, str], moments: Any) -> dict[str, Reading]:
    pairs = zip(descriptions.items(), moments, strict=True)
    return {name: Reading(Hypothesis(moment), text) for (name, text), moment in pairs}
