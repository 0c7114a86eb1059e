"""The cells of the paper's experiments on shared responses. Each gives a value for each subject."""

from pathlib import Path

import numpy as np
from scipy.stats import zscore
from sklearn.decomposition import FastICA
from sklearn.model_selection import LeaveOneGroupOut, cross_val_score
from sklearn.svm import LinearSVC

from brainiak_matnormal.metrics import time_segment_matching

from . import srm


class GroupICA:
    """Independent time courses of the stacked subjects, each subject's map by least squares."""

    def __init__(self, features: int) -> None:
        self.features = features

    def fit(self, subjects: list[np.ndarray]) -> "GroupICA":
        ica = FastICA(self.features, max_iter=1000, random_state=0)
        self.s_ = ica.fit_transform(np.vstack(subjects).T).T
        self.w_ = [np.linalg.pinv(x @ np.linalg.pinv(self.s_)).T for x in subjects]
        return self


METHODS = {"ICA": GroupICA} | srm.METHODS

#: Subjects are held out a quarter at a time.
_N_FOLDS = 4


def reconstruction_cell(data_dir: Path, data: str, features: int, method: str) -> dict:
    """Fit on the other subjects, map the shared response to a held-out one, and measure the rest.

    As in the paper, SRM's map is orthonormal and the others' are free. "free map" gives SRM's
    shared response a free one too, which compares the responses alone.
    """
    subjects = srm.real_halves(data_dir)[data][0]
    errors: dict[str, list[float]] = {"error": [], "error, free map": []}
    for fold in range(_N_FOLDS):
        model = METHODS[method](features).fit(
            [x for i, x in enumerate(subjects) if i % _N_FOLDS != fold]
        )
        for x in subjects[fold::_N_FOLDS]:
            free = x @ np.linalg.pinv(model.s_)
            own = model.transform_subject(x) if method == "BrainIAK" else free
            for values, loadings in zip(errors.values(), (own, free), strict=True):
                values.append(float(np.mean((x - loadings @ model.s_) ** 2)))
    return errors


def classification_cell(data_dir: Path, data: str, features: int, method: str) -> dict:
    """Fit on the film's first run; decode recalled scenes, and match segments of the second run."""
    train, test = srm.real_halves(data_dir)[data]
    projections = METHODS[method](features).fit(train).w_
    files = [np.load(path) for path in sorted(data_dir.glob("sherlock/sub-*.npz"))]
    patterns = [
        zscore(w.T @ f["recall"], axis=1).T for w, f in zip(projections, files, strict=True)
    ]
    recall = cross_val_score(
        LinearSVC(C=0.01),
        np.vstack(patterns),
        np.concatenate([f["scene"] for f in files]),
        groups=np.repeat(np.arange(len(files)), list(map(len, patterns))),
        cv=LeaveOneGroupOut(),
    )
    matching = time_segment_matching([w.T @ x for w, x in zip(projections, test, strict=True)])
    return {"recall": recall.tolist(), "matching": matching.tolist()}
