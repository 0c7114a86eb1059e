"""How well an alignment holds on time points that it was not fitted to."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.base import clone

from ..._core.linalg import zscore_rows
from ..._core.mpi import Ranks
from ..._core.statistics.prediction import alignment_gains
from ..._core.statistics.segment_matching import match_segments
from ..._core.typing import Array
from ..._report.page import Explained
from ...funcalign import RegionSRM

#: Noise is autocorrelated, so this many time points between the two parts are left out.
_GAP = 5
_WINDOW = 9

_UNJUDGED = "Any data give a shared response: judge the alignment on data that were held out."


class Judgement(NamedTuple):
    """`gain` is a map, and `chance_gain` that map with the subjects out of step."""

    verdict: str
    facts: dict[str, Any]
    matching: dict[str, float]
    gain: Array | None = None
    chance_gain: Array | None = None


def as_input(
    files: list[Any], zscores: bool, span: Callable[[int], slice] | None = None
) -> list[Any]:
    """Return the subjects as a model takes them, or a `span` of each run, given its length."""

    def part(path: Any) -> Any:
        run = np.load(path, mmap_mode="r")
        return path if span is None else run[:, span(run.shape[1])]

    runs = [own and [path and part(path) for path in own] for own in files]
    return runs if zscores else [own and own[0] for own in runs]


def judge(model: Any, files: list[Any], share: float, zscores: bool, correspond: bool) -> Judgement:
    """Fit again without the last `share` of each run. `correspond` says whether the voxels do."""
    if not share:
        return Judgement(_UNJUDGED, {}, {})

    def start(length: int) -> int:
        return length - round(share * length)

    held_out = as_input(files, zscores, lambda length: slice(start(length), None))
    try:
        twin = clone(model).fit(as_input(files, zscores, lambda x: slice(max(start(x) - _GAP, 0))))
        facts = {} if isinstance(twin, RegionSRM) else _explained(twin.score(held_out))
        parts = _HeldOut.by_viewers(held_out, zscores, ranks := Ranks(model.comm))
    except ValueError as error:
        return Judgement(
            _UNJUDGED, {"Held-out score": Explained("none", f"The shorter fit failed: {error}")}, {}
        )

    def project(index: int, data: Array) -> Array:
        return twin.transform([data if i == index else None for i in range(len(files))])[index]

    def gain(subjects: _HeldOut, is_shifted: bool) -> Array:
        read = partial(subjects.read, is_shifted=is_shifted)
        if isinstance(twin, RegionSRM):
            return twin.score([read(i) if i in subjects.own else None for i in range(len(files))])
        gains, count = alignment_gains(
            subjects.own, read, project, twin.loadings_.__getitem__, ranks
        )
        return gains / count

    voxels = np.unique(np.concatenate(twin.regions)) if isinstance(twin, RegionSRM) else slice(None)
    matching = _mean_matching(parts, project, voxels if correspond else None)
    weights = [part.weight for part in parts]
    gains = (np.average([gain(x, shifts) for x in parts], 0, weights) for shifts in (False, True))
    return Judgement(_verdict(facts, matching), facts, matching, *(gains if correspond else ()))


def _mean_matching(parts: list["_HeldOut"], project: Any, voxels: Any) -> dict[str, float]:
    """Unaligned data are matched in `voxels`, unless that is None."""
    if not (parts := [part for part in parts if part.length >= 3 * _WINDOW - 1]):
        return {}
    found, weights = [x.matching(project, voxels) for x in parts], [x.weight for x in parts]
    return {name: float(np.average([x[name] for x in found], 0, weights)) for name in found[0]}


class _HeldOut:
    """The held-out parts, joined in time, of the runs that some subjects all have."""

    def __init__(
        self,
        runs: dict[int, list[Any]],
        scored: list[int],
        length: int,
        zscores: bool,
        ranks: Ranks,
    ) -> None:
        self._runs, self._scored, self._zscores, self._ranks = runs, scored, zscores, ranks
        self.own, self.length, self.weight = list(runs), length, length * len(scored)

    @classmethod
    def by_viewers(cls, subjects: list[Any], zscores: bool, ranks: Ranks) -> list[Self]:
        """Return one for each set of subjects who have a run."""
        runs = {i: own if zscores else [own] for i, own in enumerate(subjects) if own is not None}
        own = {i: [0 if x is None else x.shape[1] for x in its] for i, its in runs.items()}
        lengths, parts = np.array(list(ranks.merge(own).values())).T, []
        for has in np.unique(lengths > 0, axis=0):
            used = np.flatnonzero(lengths[:, has].all(axis=1))
            held = {i: [its[run] for run in used] for i, its in runs.items() if has[i]}
            length = int(lengths[used].max(axis=1).sum())
            parts.append(cls(held, np.flatnonzero(has).tolist(), length, zscores, ranks))
        return parts

    def read(self, index: int, is_shifted: bool = False) -> Array:
        runs = self._runs[index]
        data = np.hstack([zscore_rows(run) if self._zscores else run for run in runs], dtype="f4")
        shift = self._scored.index(index) * self.length // len(self._scored)
        return np.roll(data, shift * is_shifted, axis=1)

    def matching(self, project: Callable[[int, Array], Array], voxels: Any) -> dict[str, float]:
        n_windows = self.length - _WINDOW + 1
        apart = np.abs(np.subtract.outer(*[np.arange(n_windows)] * 2)) >= _WINDOW
        found = {"Aligned": self._hits(lambda index: project(index, self.read(index)))}
        if voxels is not None:
            found["Unaligned"] = self._hits(lambda index: self.read(index)[voxels])
        return found | {"Chance": float(np.mean(1 / (1 + apart.sum(axis=1))))}

    def _hits(self, series: Callable[[int], Array]) -> float:
        shape = next(filter(None, self._ranks.gather(self.own and series(self.own[0]).shape)))
        total = self._ranks.total((zscore_rows(series(index)) for index in self.own), tuple(shape))
        each = (zscore_rows(series(index)) for index in self.own)
        hits = (match_segments(own, total - own, _WINDOW)[0] for own in each)
        return float(self._ranks.total(hits)) / len(self._scored)


def _explained(score: float) -> dict[str, Any]:
    meaning = (
        "The share of a subject's variance in the held-out time points that the other subjects "
        "predict, after a fit without them. Noise alone gives zero or less."
    )
    return {"Held-out score": Explained(f"{score:.2%}", meaning)}


def _verdict(facts: dict[str, Any], matching: dict[str, float]) -> str:
    sentences = []
    if score := facts.get("Held-out score"):
        sentences.append(
            f"On held-out time points, the others predict {score.value} of a subject's variance."
        )
        sentences += ["That is no better than noise alone."] * score.value.startswith(("-", "0.00"))
    if matching:
        listing = ", ".join(f"{name.lower()} {share:.0%}" for name, share in matching.items())
        sentences.append(f"Held-out segments matched: {listing}.")
    return " ".join(sentences) or "Too few time points were held out to match segments."
