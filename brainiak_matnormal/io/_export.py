"""Results in other packages' forms."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._core.typing import Array

#: What rsatoolbox calls each metric's cross-validated distances.
_MEASURES = {"mahalanobis": "crossnobis", "euclidean": "squared euclidean"}


def to_rsatoolbox(model: Any, *, metric: str = "mahalanobis") -> Any:
    """Return RDMs as one ``rsatoolbox.rdm.RDMs``. rsatoolbox must be installed.

    Parameters
    ----------
    model
        A `CrossValidation` or its `rdm`; a list or dict of them, one for each subject; what
        `RegionRSA.crossvalidate` returns; or a list or dict of those. A fitted RSA model gives
        ``1 - C_``, for each region if it has regions. That measure is "cosine", as ``C_`` keeps
        each pattern's mean over voxels, which rsatoolbox's "correlation" removes.
    metric : {"mahalanobis", "euclidean"}
        That of a `CrossValidation`'s distances.

    Returns
    -------
    rsatoolbox.rdm.RDMs
        The conditions are the pattern descriptor "conds". The RDM descriptors "subject" and
        "region" say whose each RDM is. A distance that a subject lacks is NaN.
    """
    try:
        from rsatoolbox.rdm import RDMs
    except ImportError as error:
        raise ImportError("This export needs rsatoolbox: pip install rsatoolbox") from error

    if hasattr(model, "fit"):
        matrices, conditions, descriptors = _of_fitted(model)
        measure = "cosine"
    else:
        if not (found := _labelled_rdms(model, metric, {})):
            raise ValueError("There is no RDM to export.")
        conditions = list(dict.fromkeys(name for _, rdm in found for name in rdm.index))
        matrices = np.array([rdm.reindex(index=conditions, columns=conditions) for _, rdm in found])
        descriptors = {key: [labels.get(key) for labels, _ in found] for key in found[0][0]}
        measure = _MEASURES[found[0][1].attrs.get("metric", metric)]
    return RDMs(
        matrices[:, *np.triu_indices(len(conditions), 1)],
        dissimilarity_measure=measure,
        rdm_descriptors=descriptors,
        pattern_descriptors={"conds": conditions},
    )


def _of_fitted(model: Any) -> tuple[Array, list[Any], dict[str, list[Any]]]:
    check_is_fitted(model)
    if not hasattr(model, "U_"):
        raise ValueError(f"A {type(model).__name__} has no similarity matrix: pass an RSA model.")
    conditions = np.asarray(getattr(model, "conditions_", np.arange(model.C_.shape[-1]))).tolist()
    if model.C_.ndim == 2:
        return 1 - model.C_[None], conditions, {}
    names = getattr(model.regions, "names", None) or range(len(model.C_))
    return 1 - model.C_, conditions, {"region": list(names)}


def _labelled_rdms(
    given: Any, metric: str, labels: dict[str, Any]
) -> list[tuple[dict[str, Any], pd.DataFrame]]:
    """Return each RDM with its descriptors. A region without a summary has none."""
    if given is None:
        return []
    if isinstance(given, pd.DataFrame) and given.index.equals(given.columns):
        return [(labels, given)]
    if hasattr(given, "test_distances"):
        return [(labels, given.rdm(metric=metric))]
    if isinstance(given, Mapping):
        kind = "subject"
        entries = list(given.items())
    elif isinstance(given, list | tuple):
        names = getattr(given, "names", None)
        kind = "subject" if names is None else "region"
        entries = list(zip(names or range(len(given)), given, strict=True))
    else:
        raise ValueError(
            f"A {type(given).__name__} has no RDM: pass what crossvalidate or rdm returns, a list "
            "of those, or a fitted RSA model."
        )
    if kind in labels:
        raise ValueError("Give subjects as one list or dict, whose entries may be atlases.")
    return [x for name, one in entries for x in _labelled_rdms(one, metric, labels | {kind: name})]
