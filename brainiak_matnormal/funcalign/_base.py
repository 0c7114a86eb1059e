"""What every shared response model can do once it is fitted."""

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
    """Methods read `w_` and `s_` when they are called, because scripts edit those."""

    w_: list[Any]
    loadings_: list[Any]
    mu_: list[Any]
    rho2_: Array
    s_: Array

    #: Whether the model has a mean for each voxel.
    _centers = True

    @property
    def _has_prior(self) -> bool:
        """Whether a new subject's maps may lean on more than its own data."""
        return False

    @abc.abstractmethod
    def _maps(self, subject: Subject, present: Array | slice = slice(None)) -> SubjectMaps:
        """Fit one subject to the current `s_`, at the time points that are `present`."""

    def fit_transform(self, X: Any, y: None = None, **fit_params: Any) -> list[Any]:
        """Fit to `X`, and return its `transform`."""
        center = fit_params.pop("center", False)  # scikit-learn routes both methods' metadata here.
        return self.fit(X, y, **fit_params).transform(X, center=center)

    def transform(self, X: Any, center: bool = False) -> list[Any]:
        """Project each subject into the shared space: ``w_[i].T @ X[i]``.

        Parameters
        ----------
        X : list of (array-like of shape (n_voxels_i, n_timepoints_i), path or None)
            A subject that is a list of runs gives a list. Each run is standardised first.
        center : bool, default False
            First subtract the training means, `mu_`.

        Returns
        -------
        list of (ndarray of shape (n_features, n_timepoints_i) or None)
        """
        projected: list[Any] = [None] * len(self._fitted_projections())
        X = self._one_for_each_subject(X, "X")
        for index in [i for i, source in enumerate(X) if is_run_list(source)]:
            runs = JoinedRuns(list(X[index]), f"Subject {index}")
            X[index] = None
            maps = np.asarray(self._entry("w_", index, runs.shape[0]))
            projected[index] = [x and Subject(x, "A run").project(maps) for x in runs.apart()]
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
            A subject that is a list of runs, as from `transform`, gives a list.

        Returns
        -------
        list of (ndarray of shape (n_voxels_i, n_timepoints) or None)
        """
        held = self._fitted_projections()
        if len(S) and S[0] is not None and not is_run_list(S[0]) and np.ndim(S[0]) < 2:
            S = [None if w is None else S for w in held]
        responses = self._one_for_each_subject(S, "S")
        return [self._forward(index, response) for index, response in enumerate(responses)]

    def transform_subject(self, X: Any) -> Array:
        """Return the projection, like those in `w_`, of a new subject who saw the same stimulus.

        Splicing it into `w_` serves `transform`. `score`, `inverse_transform` and centring also
        read `loadings_` and `mu_`, so for those use `add_subjects`.

        Parameters
        ----------
        X : array-like of shape (n_voxels, n_timepoints) or path
            As many time points as `s_` has. With a common map they may be fewer than the features.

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
            With `comm`, every rank calls this, with None for the subjects of the others. If the
            model was fitted to runs, a subject may be a list of them, with None for one it lacks.

        Returns
        -------
        self
        """
        ranks = Ranks(self.comm)
        with ranks.together():
            counts = {len(self._fitted_projections()), len(self.loadings_), len(self.mu_)}
            sources = as_subject_list(X, "X", "voxels x time")
            if not sources:
                raise ValueError("X holds no subject.")
            known = getattr(self, "run_lengths_", None)
            sources = [as_fitted_runs(x, known, f"Subject {i}") for i, x in enumerate(sources)]
            if len(counts) > 1:
                raise ValueError("w_, loadings_ and mu_ differ in length: w_ was edited by hand.")
        options = {"has_prior": self._has_prior, "are_equally_long": False}
        cohort = open_cohort(sources, len(self.s_), ranks, self._centers, **options)
        with ranks.together():
            maps = {i: self._new_maps(subject, sources[i]) for i, subject in cohort.own.items()}
        projections, loadings, means, noise_var = by_subject(cohort, maps)
        # In SRM, loadings_ is w_ itself, so both are read before either is set.
        self.w_ = [*self.w_, *projections]
        self.loadings_ = [*self.loadings_, *loadings]
        self.mu_, self.rho2_ = [*self.mu_, *means], np.append(self.rho2_, noise_var)
        return self

    def score(self, X: Any, y: None = None) -> float:
        """Return the share of a subject's variance that the other subjects predict, on average.

        The others' mean projection is sent through the subject's `loadings_`. Each voxel's
        mean over `X` is left out. One is perfect; zero or less is no prediction at all.

        Parameters
        ----------
        X : list of (array-like of shape (n_voxels_i, n_timepoints), path or None)
            Two or more subjects who saw one stimulus, or lists of their runs, each of which is
            scored among those who have it. With `comm`, every rank calls this.
        y : None
            Ignored, as in other unsupervised estimators.

        Returns
        -------
        float
        """
        ranks = Ranks(self.comm)
        with ranks.together():
            given = enumerate(self._one_for_each_subject(X, "X"))
            sources = {i: as_source(x, f"Subject {i}") for i, x in given if x is not None}
        if (lengths := run_lengths(sources, ranks)) is None or (
            counts := np.count_nonzero(lengths, axis=0)
        ).max() < 2:
            return self._score(X if lengths is None else [None] * len(self.w_), ranks)
        scored = np.flatnonzero(counts > 1)
        apart = {i: x.apart() for i, x in sources.items()}
        runs = (
            [apart[i][run] if i in apart else None for i in range(len(self.w_))] for run in scored
        )
        scores = [self._score(subjects, ranks) for subjects in runs]
        return float(np.average(scores, weights=lengths.sum(axis=0)[scored]))

    def _score(self, X: Any, ranks: Ranks) -> float:
        with ranks.together():
            subjects = self._open_known(X, center=True)
        lengths = ranks.merge({index: s.n_timepoints for index, s in subjects.items()})
        if len(lengths) < 2:
            raise ValueError(f"score needs two or more subjects, got {len(lengths)}.")
        check_equal_lengths(lengths)
        with ranks.together():
            projected = {i: s.project(np.asarray(self.w_[i])) for i, s in subjects.items()}
        total = ranks.total(projected.values(), (len(self.s_), max(lengths.values())))
        explained = (
            self._explained(i, subject, (total - projected[i]) / (len(lengths) - 1))
            for i, subject in subjects.items()
        )
        return float(ranks.total(explained) / len(lengths))

    def _explained(self, index: int, subject: Subject, response: Array) -> float:
        if subject.is_constant:
            raise ValueError(f"{subject.name} has only constant voxels.")
        loadings = self._entry("loadings_", index, subject.n_voxels)
        return float(subject.explained(loadings, response) / subject.power.sum())

    def _forward(self, index: int, response: Any) -> Any:
        if response is None:
            return None
        if is_run_list(response):
            return [self._forward(index, run) for run in response]
        shared = check_matrix(response, "S", "features x time")
        loadings = self._entry("loadings_", index)
        if len(shared) != loadings.shape[1]:
            raise ValueError(f"S has {len(shared)} features but the model {loadings.shape[1]}.")
        return loadings @ shared + self._entry("mu_", index, len(loadings))[:, None]

    def _fitted_projections(self) -> list[Any]:
        if not hasattr(self, "w_"):
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet: call fit first.")
        return self.w_

    def _one_for_each_subject(self, values: Any, name: str) -> list[Any]:
        entries = as_subject_list(values, name, "a 2-D array")
        if len(entries) != len(self._fitted_projections()):
            raise ValueError(
                f"The number of subjects does not match: {name} has {len(entries)} and the model "
                f"{len(self.w_)}. Pass None for a subject that you leave out."
            )
        return entries

    def _open_known(self, X: Any, center: bool) -> dict[int, Subject]:
        sources = enumerate(self._one_for_each_subject(X, "X"))
        subjects = {i: Subject(x, f"Subject {i}", center) for i, x in sources if x is not None}
        for index, subject in subjects.items():
            self._entry("w_", index, subject.n_voxels)
        return subjects

    def _entry(self, attribute: str, index: int, n_voxels: int | None = None) -> Array:
        """Return one subject's entry of a fitted list, having checked that it fits."""
        entries = getattr(self, attribute)
        if index >= len(entries) or entries[index] is None:
            raise ValueError(
                f"Subject {index} has no {attribute} here: another rank holds it, or it was "
                "spliced into w_ and not given to add_subjects."
            )
        if n_voxels not in (None, len(entries[index])):
            raise ValueError(
                f"Subject {index} has {n_voxels} voxels but its {attribute} has "
                f"{len(entries[index])}. Each subject must be voxels x time."
            )
        return entries[index]

    def _new_maps(self, subject: Subject, source: Any) -> SubjectMaps:
        known = getattr(self, "run_lengths_", None)
        if known is None or not is_run_list(source):
            return self._maps(self._checked_length(subject))
        runs = JoinedRuns(list(source), subject.name)
        run_lengths({0: runs}, Ranks(), known)
        if known.sum() != self.s_.shape[1]:
            raise ValueError(
                "s_ was cut in time, so give the subject as one array, and not as runs."
            )
        return self._maps(subject, np.repeat(np.greater(runs.lengths, 0), known))

    def _checked_length(self, subject: Subject) -> Subject:
        if subject.n_timepoints != self.s_.shape[1]:
            raise ValueError(
                f"{subject.name} has {subject.n_timepoints} time points but s_ has "
                f"{self.s_.shape[1]}."
            )
        return subject
