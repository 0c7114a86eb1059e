"""Export results in the formats of other packages."""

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
        One of the following:

        - a `CrossValidation`, or its `rdm`;
        - the result of `RegionRSA.crossvalidate`;
        - a list or dict of either, with an entry for each subject;
        - a fitted RSA model. Its RDM is ``1 - C_``, for each region if it has regions. The measure
          is named "cosine", because ``C_`` keeps each pattern's mean over voxels, which
          rsatoolbox's "correlation" removes.
    metric : {"mahalanobis", "euclidean"}
        The metric of the distances that are taken from a `CrossValidation`.

    Returns
    -------
    rsatoolbox.rdm.RDMs
        The conditions are the pattern descriptor "conds". The RDM descriptors "subject" and
        "region" identify each RDM. A distance that a subject lacks is NaN.
    """
    try:
        from rsatoolbox.rdm import RDMs
    except ImportError as error:
        raise ImportError("This export needs rsatoolbox: pip install rsatoolbox") from error

    if hasattr(model, "fit"):
        matrices, conditions, descriptors = _rdms_of_model(model)
        measure = "cosine"
    else:
        labelled_rdms = _labelled_rdms(model, metric, {})
        if not labelled_rdms:
            raise ValueError("There is no RDM to export.")
        rdm_labels, rdms = zip(*labelled_rdms, strict=True)
        conditions = list(dict.fromkeys(name for rdm in rdms for name in rdm.index))
        matrices = np.array([rdm.reindex(index=conditions, columns=conditions) for rdm in rdms])
        descriptors = {key: [labels.get(key) for labels in rdm_labels] for key in rdm_labels[0]}
        measure = _MEASURES[rdms[0].attrs.get("metric", metric)]
    return RDMs(
        matrices[:, *np.triu_indices(len(conditions), 1)],
        dissimilarity_measure=measure,
        rdm_descriptors=descriptors,
        pattern_descriptors={"conds": conditions},
    )


def _rdms_of_model(model: Any) -> tuple[Array, list[Any], dict[str, list[Any]]]:
    """Return a fitted model's RDMs, ``1 - C_``, with its conditions and the RDMs' descriptors."""
    check_is_fitted(model)
    if not hasattr(model, "U_"):
        raise ValueError(f"A {type(model).__name__} has no similarity matrix: pass an RSA model.")
    conditions = np.asarray(getattr(model, "conditions_", np.arange(model.C_.shape[-1]))).tolist()
    if model.C_.ndim == 2:
        return 1 - model.C_[None], conditions, {}
    names = getattr(model.regions, "names", None) or range(len(model.C_))
    return 1 - model.C_, conditions, {"region": list(names)}


def _labelled_rdms(
    results: Any, metric: str, labels: dict[str, Any]
) -> list[tuple[dict[str, Any], pd.DataFrame]]:
    """Return each RDM in nested results, with its descriptors. Regions without one are skipped."""
    if results is None:
        return []
    if isinstance(results, pd.DataFrame) and results.index.equals(results.columns):
        return [(labels, results)]
    if hasattr(results, "test_distances"):
        return [(labels, results.rdm(metric=metric))]
    if isinstance(results, Mapping):
        kind = "subject"
        entries = list(results.items())
    elif isinstance(results, list | tuple):
        names = getattr(results, "names", None)
        kind = "subject" if names is None else "region"
        entries = list(zip(names or range(len(results)), results, strict=True))
    else:
        raise ValueError(
            f"A {type(results).__name__} has no RDM: pass what crossvalidate or rdm returns, a "
            "list of those, or a fitted RSA model."
        )
    if kind in labels:
        raise ValueError(
            "The results are nested too deeply. Give one list or dict of subjects, each with one "
            "result or with the results of an atlas's regions."
        )
    labelled_rdms = []
    for name, entry in entries:
        labelled_rdms += _labelled_rdms(entry, metric, labels | {kind: name})
    return labelled_rdms
