"""How well an alignment holds on time points that it was not fitted to."""

from pathlib import Path
from typing import Any

import numpy as np
from sklearn.base import clone

from ..._core.mpi import Ranks
from ..._report.page import Explained
from ...funcalign import MNSRM
from ...metrics import time_segment_matching

#: Noise is autocorrelated, so this many time points between the two parts are left out.
_GAP = 5
_WINDOW = 9

_UNJUDGED = "Any data give a shared response: judge the alignment on data that were held out."


def judge(model: MNSRM, paths: list[Path | None], share: float) -> tuple[str, dict[str, Any]]:
    """Fit again without the last `share` of the time points, and return a verdict and facts."""
    if not share:
        return _UNJUDGED, {}
    length = model.s_.shape[1]
    start = length - round(share * length)

    def part(span: slice) -> list[Any]:
        return [path and np.load(path, mmap_mode="r")[:, span] for path in paths]

    held_out = part(slice(start, None))
    try:
        twin = clone(model).fit(part(slice(max(start - _GAP, 0))))
        score = twin.score(held_out)
    except ValueError as error:
        return _UNJUDGED, {"Held-out score": Explained("none", f"The shorter fit failed: {error}")}
    meaning = (
        f"The share of a subject's variance in the last {length - start} time points that the "
        "other subjects predict, after a fit without them. Noise alone gives zero or less."
    )
    facts = {"Held-out score": Explained(f"{score:.2%}", meaning)}
    verdict = f"On held-out time points, the others predict {score:.2%} of a subject's variance."
    if (n_windows := length - start - _WINDOW + 1) >= 2 * _WINDOW:
        own = {i: shared for i, shared in enumerate(twin.transform(held_out)) if shared is not None}
        hits = time_segment_matching(list(Ranks(model.comm).merge(own).values()), _WINDOW).mean()
        facts["Held-out segments matched"] = Explained(f"{hits:.0%}", _matching(n_windows))
    return verdict if score > 0 else f"{verdict} That is no better than noise alone.", facts


def _matching(n_windows: int) -> str:
    apart = np.abs(np.subtract.outer(*[np.arange(n_windows)] * 2)) >= _WINDOW
    return (
        f"How often {_WINDOW} time points of a subject best match the others' at the same time. "
        f"Noise alone gives about {np.mean(1 / (1 + apart.sum(axis=1))):.1%}."
    )
