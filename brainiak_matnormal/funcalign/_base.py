"""The methods that every shared response model (SRM) has once it is fitted."""

import abc
from typing import Any, Self

import numpy as np
from sklearn.exceptions import NotFittedError

from .._core.checks import as_subject_list, check_equal_lengths, check_matrix
from .._core.mpi import MPIEstimator, Ranks
from .._core.storage.saving import SaveMixin
from .._core.typing import Array
from ._data.cohort import open_cohort, open_subject
from ._data.runs import JoinedRuns, as_fitted_runs, as_source, is_run_list, run_lengths
from ._data.subject import Subject
from ._solvers.maps import SubjectMaps, by_subject


class SharedResponseModel(SaveMixin, MPIEstimator, abc.ABC):
    """Base class of the shared response models.

    Methods read `w_` and `s_` each time they are called and cache nothing, because scripts that
    were written for BrainIAK edit those attributes.
    """

    w_: list[Any]
    loadings_: list[Any]
    mu_: list[Any]
    rho2_: Array
    s_: Array

    #: Whether the model has a mean for each voxel.
    _centers = True

    @property
    def _has_prior(self) -> bool:
        """Whether a new subject's maps have a prior, the training subjects' common map."""
        return False

    @abc.abstractmethod
    def _maps(self, subject: Subject, present: Array | slice = slice(None)) -> SubjectMaps:
        """Fit one subject to the current `s_`, at the time points that are `present`."""

    def fit_transform(self, X: Any, y: None = None, **fit_params: Any) -> list[Any]:
        """Fit to `X`, and return its `transform`."""
        # scikit-learn passes the metadata of both fit and transform to this method.
        center = fit_params.pop("center", False)
        return self.fit(X, y, **fit_params).transform(X, center=center)

    def transform(self, X: Any, center: bool = False) -> list[Any]:
        """Project each subject into the shared space: ``w_[i].T @ X[i]``.

        Parameters
        ----------
        X : list of (array-like of shape (n_voxels_i, n_timepoints_i), path or None)
            For a subject given as a list of runs, each run is z-scored and projected separately,
            and the result is a list. None gives None.
        center : bool, default False
            First subtract the training means, `mu_`.

        Returns
        -------
        list of (ndarray of shape (n_features, n_timepoints_i) or None)
        """
        projected: list[Any] = [None] * len(self._fitted_projections())
        X = self._one_for_each_subject(X, "X")
        for index, source in enumerate(X):
            if is_run_list(source):
                projected[index] = self._project_runs(index, source)
                X[index] = None  # The loop below is for subjects given as one array.
        for index, subject in self._open_known(X, center=False).items():
            if center:
                subject.offset = self._entry("mu_", index, subject.n_voxels)
            projected[index] = subject.project(np.asarray(self.w_[index]))
        return projected

    def inverse_transform(self, S: Any) -> list[Any]:
        """Map shared responses to each subject's voxels: ``loadings_[i] @ S + mu_[i]``.

        Parameters
        ----------
        S : array-like of shape (n_features, n_timepoints), or a list with one for each subject
            For a subject given as a list of runs, as `transform` returns it, the result is a list.

        Returns
        -------
        list of (ndarray of shape (n_voxels_i, n_timepoints) or None)
        """
        projections = self._fitted_projections()
        is_one_matrix = len(S) and S[0] is not None and not is_run_list(S[0]) and np.ndim(S[0]) < 2
        if is_one_matrix:
            S = [None if projection is None else S for projection in projections]
        responses = self._one_for_each_subject(S, "S")
        return [self._forward(index, response) for index, response in enumerate(responses)]

    def transform_subject(self, X: Any) -> Array:
        """Estimate the projection of a new subject who saw the training stimulus.

        The result is like an entry of `w_`, and the model is not changed. Appending it to `w_` is
        enough for `transform`. `score`, `inverse_transform` and ``transform(center=True)`` also
        need the subject's `loadings_` and `mu_`, so for those use `add_subjects`.

        Parameters
        ----------
        X : array-like of shape (n_voxels, n_timepoints) or path
            It must have as many time points as `s_`. If the model has a common map
            (``anatomy_ > 0``), there may be fewer time points than features.

        Returns
        -------
        ndarray of shape (n_voxels, n_features)
        """
        self._fitted_projections()
        name = "The new subject"
        features = len(self.s_)
        X = as_fitted_runs(X, getattr(self, "run_lengths_", None), name)
        subject = open_subject(X, name, features, self._centers, has_prior=self._has_prior)
        return self._new_maps(subject, X).projection

    def add_subjects(self, X: Any) -> Self:
        """Append new subjects to the model, leaving `s_` and the other subjects as they are.

        Parameters
        ----------
        X : list of (array-like of shape (n_voxels_i, n_timepoints) or path)
            With `comm`, every MPI rank must call this method, with None for the subjects that
            other ranks hold. If the model was fitted to lists of runs, a subject may be such a
            list, with None for a missing run.

        Returns
        -------
        self
        """
        ranks = Ranks(self.comm)
        with ranks.together():
            list_lengths = {len(self._fitted_projections()), len(self.loadings_), len(self.mu_)}
            sources = as_subject_list(X, "X", "voxels x time")
            if not sources:
                raise ValueError("X holds no subject.")
            fitted_lengths = getattr(self, "run_lengths_", None)
            sources = [
                as_fitted_runs(source, fitted_lengths, f"Subject {index}")
                for index, source in enumerate(sources)
            ]
            if len(list_lengths) > 1:
                raise ValueError(
                    "Cannot add subjects: w_, loadings_ and mu_ differ in length, as happens when "
                    "w_ is edited by hand. Undo that edit, or fit the model again."
                )
        cohort = open_cohort(
            sources,
            features=len(self.s_),
            ranks=ranks,
            center=self._centers,
            has_prior=self._has_prior,
            are_equally_long=False,
        )
        with ranks.together():
            maps = {
                index: self._new_maps(subject, sources[index])
                for index, subject in cohort.local_subjects.items()
            }
        projections, loadings, means, noise_var = by_subject(cohort, maps)
        # In SRM, loadings_ is w_ itself, so both are read before either is set.
        all_loadings = [*self.loadings_, *loadings]
        self.w_ = [*self.w_, *projections]
        self.loadings_ = all_loadings
        self.mu_ = [*self.mu_, *means]
        self.rho2_ = np.append(self.rho2_, noise_var)
        return self

    def score(self, X: Any, y: None = None) -> float:
        """Return the mean fraction of a subject's variance that the other subjects predict.

        Each subject is left out in turn. The other subjects' data are projected into the shared
        space, averaged, and mapped to that subject's voxels by its `loadings_`. Each voxel's mean
        over `X` is removed first. A score of 1 is perfect, and 0 or less is no prediction at all.

        Parameters
        ----------
        X : list of (array-like of shape (n_voxels_i, n_timepoints), path or None)
            Two or more subjects who saw the same stimulus. If they are lists of runs, each run is
            scored among the subjects who have it. With `comm`, every MPI rank must call this.
        y : None
            Ignored, as in other unsupervised estimators.

        Returns
        -------
        float
        """
        ranks = Ranks(self.comm)
        with ranks.together():
            sources = {
                index: as_source(source, f"Subject {index}")
                for index, source in enumerate(self._one_for_each_subject(X, "X"))
                if source is not None
            }
        lengths = run_lengths(sources, ranks)
        if lengths is None:
            return self._score(X, ranks)
        n_subjects = len(self.w_)
        subjects_per_run = np.count_nonzero(lengths, axis=0)
        scored_runs = np.flatnonzero(subjects_per_run > 1)
        if not len(scored_runs):
            return self._score([None] * n_subjects, ranks)  # Raises: too few subjects.
        runs = {index: source.split_runs() for index, source in sources.items()}
        scores = []
        for run in scored_runs:
            subjects = [runs[index][run] if index in runs else None for index in range(n_subjects)]
            scores.append(self._score(subjects, ranks))
        return float(np.average(scores, weights=lengths.sum(axis=0)[scored_runs]))

    def _score(self, X: Any, ranks: Ranks) -> float:
        """Compute `score` for subjects that are each one voxels x time matrix."""
        with ranks.together():
            subjects = self._open_known(X, center=True)
        lengths = ranks.merge({i: subject.n_timepoints for i, subject in subjects.items()})
        if len(lengths) < 2:
            raise ValueError(f"score needs two or more subjects, got {len(lengths)}.")
        check_equal_lengths(lengths)
        with ranks.together():
            projected = {
                i: subject.project(np.asarray(self.w_[i])) for i, subject in subjects.items()
            }
        total = ranks.total(projected.values(), (len(self.s_), max(lengths.values())))
        explained = (
            self._explained(i, subject, (total - projected[i]) / (len(lengths) - 1))
            for i, subject in subjects.items()
        )
        return float(ranks.total(explained) / len(lengths))

    def _explained(self, index: int, subject: Subject, response: Array) -> float:
        """Return the fraction of a subject's variance that a shared `response` explains."""
        if subject.is_constant:
            raise ValueError(f"{subject.name} has only constant voxels, so it cannot be scored.")
        loadings = self._entry("loadings_", index, subject.n_voxels)
        return float(subject.explained(loadings, response) / subject.power.sum())

    def _project_runs(self, index: int, source: Any) -> list[Array | None]:
        """Z-score and project each run of one subject. A missing run gives None."""
        runs = JoinedRuns(list(source), f"Subject {index}")
        projection = np.asarray(self._entry("w_", index, runs.shape[0]))
        return [
            None if run is None else Subject(run, "A run").project(projection)
            for run in runs.split_runs()
        ]

    def _forward(self, index: int, response: Any) -> Any:
        """Map a shared response, or a list with one for each run, to one subject's voxels."""
        if response is None:
            return None
        if is_run_list(response):
            return [self._forward(index, run) for run in response]
        shared = check_matrix(response, "S", "features x time")
        loadings = self._entry("loadings_", index)
        if len(shared) != loadings.shape[1]:
            raise ValueError(f"S has {len(shared)} features but the model has {loadings.shape[1]}.")
        return loadings @ shared + self._entry("mu_", index, len(loadings))[:, None]

    def _fitted_projections(self) -> list[Any]:
        if not hasattr(self, "w_"):
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet: call fit first.")
        return self.w_

    def _one_for_each_subject(self, values: Any, name: str) -> list[Any]:
        """Return `values` as a list, checking that it has an entry for each fitted subject."""
        entries = as_subject_list(values, name, "a 2-D array")
        if len(entries) != len(self._fitted_projections()):
            raise ValueError(
                f"The number of subjects does not match: {name} has {len(entries)} but the model "
                f"has {len(self.w_)}. Pass None for each subject that you want to leave out."
            )
        return entries

    def _open_known(self, X: Any, center: bool) -> dict[int, Subject]:
        """Open new data of the fitted subjects, and check their numbers of voxels."""
        subjects = {
            index: Subject(source, f"Subject {index}", center)
            for index, source in enumerate(self._one_for_each_subject(X, "X"))
            if source is not None
        }
        for index, subject in subjects.items():
            self._entry("w_", index, subject.n_voxels)
        return subjects

    def _entry(self, attribute: str, index: int, n_voxels: int | None = None) -> Array:
        """Return a subject's entry of `w_`, `loadings_` or `mu_`, checked against `n_voxels`."""
        entries = getattr(self, attribute)
        if index >= len(entries) or entries[index] is None:
            raise ValueError(
                f"Subject {index} has no entry in {attribute}. Either another MPI rank holds this "
                "subject, or it was added to w_ by hand: add new subjects with add_subjects."
            )
        if n_voxels not in (None, len(entries[index])):
            raise ValueError(
                f"Subject {index} has {n_voxels} voxels but its {attribute} has "
                f"{len(entries[index])}. Each subject must be voxels x time."
            )
        return entries[index]

    def _new_maps(self, subject: Subject, source: Any) -> SubjectMaps:
        """Fit a new subject's maps to the part of `s_` for which it has data."""
        fitted_lengths = getattr(self, "run_lengths_", None)
        if fitted_lengths is None or not is_run_list(source):
            return self._maps(self._checked_length(subject))
        runs = JoinedRuns(list(source), subject.name)
        run_lengths({0: runs}, Ranks(), fitted_lengths)  # Raises if the runs do not match.
        if fitted_lengths.sum() != self.s_.shape[1]:
            raise ValueError(
                f"s_ was cut in time: it has {self.s_.shape[1]} time points, but the fitted runs "
                f"have {fitted_lengths.sum()}. Pass the subject as one array that matches s_, not "
                "as a list of runs."
            )
        has_run = np.greater(runs.lengths, 0)
        return self._maps(subject, present=np.repeat(has_run, fitted_lengths))

    def _checked_length(self, subject: Subject) -> Subject:
        if subject.n_timepoints != self.s_.shape[1]:
            raise ValueError(
                f"{subject.name} has {subject.n_timepoints} time points but s_ has "
                f"{self.s_.shape[1]}."
            )
        return subject
