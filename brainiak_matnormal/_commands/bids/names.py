"""What BIDS derivatives call our results."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from ...io._bids.spellings import NATIVE

_FILE = re.compile(r"(hemi-[LR]_)?(.+?)(\.(?:nii\.gz|[dp]scalar\.nii|func\.gii))")

_ORDER = [
    "sub",
    "ses",
    "task",
    "acq",
    "ce",
    "rec",
    "dir",
    "run",
    "echo",
    "part",
    "hemi",
    "space",
    "cohort",
    "res",
    "den",
]

_MAPS = {
    "mask": "desc-fitted_mask",
    "snr": "stat-snr_statmap",
    "beta": "stat-effect_statmap",
    "similarity": "stat-similarity_statmap",
    "signal_fraction": "stat-signalfraction_statmap",
    "evidence": "stat-logbf_statmap",
    "score": "stat-z_statmap",
    "unique_score": "stat-z_desc-unique_statmap",
    "pvalue": "stat-p_statmap",
    "corrected_pvalue": "stat-p_desc-corrected_statmap",
}


@dataclass(frozen=True)
class Names:
    """The files of one analysis of one subject or, without a label, of the group.

    Names state all that chose the runs. Those that are `is_early`, as results of formats 1 and 2
    may be, state no more than one session, and have all else after the space. Those that are
    `is_plain`, as ``patterns`` writes them, state nothing, and a session has a folder.
    """

    out: Path
    label: str | None
    task: str
    space: str
    sessions: list[str] | None
    entities: dict[str, list[str]] | None = None
    is_early: bool = False
    is_plain: bool = False

    @property
    def folder(self) -> Path:
        return self.out / ("group" if self.label is None else f"sub-{self.label}")

    def path(self, plain: str) -> Path:
        """Return the place of a result that ``rsa`` would call `plain`, such as ``snr.nii.gz``."""
        if self.is_plain:
            return self.folder.joinpath(*(f"ses-{x}" for x in self.sessions or []), plain)
        side, ending = "", plain
        if is_map := _FILE.fullmatch(plain):
            side, stem, suffix = is_map.groups("")
            kind, _, hypothesis = stem.partition("-")
            if hypothesis and kind in _MAPS:
                stem = f"contrast-{contrast(hypothesis)}_{_MAPS[kind]}"
            ending = _MAPS.get(stem, stem) + suffix
        template, *version = self.space.replace(":desc-", ":from-").split(":")
        own = {"sub": self.label, "task": self.task, "hemi": side[5:6]}
        own |= {"space": template * (template != NATIVE)} | dict(x.split("-", 1) for x in version)
        if self.is_early:
            session = self.sessions[0] if self.sessions and len(self.sessions) == 1 else None
            own = {"sub": self.label, "ses": session} | own
        else:
            chosen = (self.entities or {}) | {"ses": self.sessions or []}
            own |= {entity: "+".join(labels) for entity, labels in chosen.items()}
            if "desc" in own:  # Our results have descriptions of their own.
                own["from"] = own.pop("desc")
            own = {entity: own.get(entity) for entity in [*_ORDER, *sorted(own)]}
        parts = [f"{entity}-{label}" for entity, label in own.items() if label]
        return self.folder / "_".join([*parts, ending])


def contrast(hypothesis: str) -> str:
    """Return a hypothesis's name as a BIDS label."""
    return re.sub(r"[\W_]", "", hypothesis)


def check_contrasts(hypotheses: Iterable[str]) -> None:
    taken = ["", "response"]
    for name in hypotheses:
        if (label := contrast(name).casefold()) in taken:
            raise ValueError(
                f"Maps are named by letters and digits alone, and for the hypothesis {name!r} "
                "those are taken: rename its file."
            )
        taken.append(label)
