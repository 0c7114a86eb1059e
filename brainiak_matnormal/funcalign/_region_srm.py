"""MN-SRM in many regions of the brain: parcels, or overlapping spheres."""

import os
from collections.abc import Callable, Iterator
from typing import Any, Literal, Self

import numpy as np
from joblib import delayed
from scipy import sparse
from sklearn.utils.validation import check_is_fitted

from .._core.checks import as_subject_list, check_count, check_equal_lengths
from .._core.feature_counts import feature_counts
from .._core.linalg import column_blocks
from .._core.memory import check_memory
from .._core.mpi import MPIEstimator, Ranks
from .._core.regions import check_regions, plain_settings
from .._core.statistics.prediction import alignment_gains
from .._core.storage.saving import FORMAT_VERSION, SaveMixin
from .._core.tasks import Result, Workers
from .._core.typing import Array
from .._core.warn import warn
from ._data.brains import Brains
from ._data.runs import (
    JoinedRuns,
    as_source,
    finite_rows,
    open_matrix,
    run_lengths,
    training_presence,
)
from ._solvers.common_map import CommonMap
from ._solvers.region import RegionData, fit_region, map_newcomers, prior_of
from ._solvers.sample import settings_from_sample
from ._solvers.search import check_anatomy, check_shrinkage


class RegionSRM(SaveMixin, MPIEstimator):
    """Fit `MNSRM` in each of many regions, such as parcels or overlapping searchlights.

    The shrinkage and the weight of anatomy are chosen once, on a sample of regions. Fitting a
    region then takes one eigendecomposition. Data on disk are read for many regions at a time.

    Parameters
    ----------
    regions : list of array-like of int
        Each region's voxels, the same in every subject, as in `RegionRSA`.
    features : int or "auto", default 10
        The number of features in each region. A region with fewer non-constant voxels than this
        gets fewer features. "auto" chooses one number for all regions, as in `MNSRM`.
    n_jobs : int, optional
        The number of parallel processes on this machine, as in joblib.
    comm : mpi4py communicator, optional
        Either each rank passes its own subjects and None for the others, or every rank passes the
        paths of all subjects. The ranks divide the regions among them, and each rank gets the
        whole fitted model.
    shrinkage, anatomy, verbose
        As in `MNSRM`.
    checkpoint : path, optional
        A folder in which finished regions are saved, so that a fit can resume, as in `RegionRSA`.

    Attributes
    ----------
    s_ : ndarray of shape (n_features, n_timepoints)
        The shared responses of all regions, stacked in the order of `regions`.
    features_ : int
    feature_regions_ : ndarray of shape (n_features,)
        Each feature's region.
    w_, loadings_ : list of sparse array of shape (n_voxels, n_features)
        Each subject's projection and forward map, as in `MNSRM`.
    common_loadings_ : sparse array of shape (n_voxels, n_features)
        Each voxel's loadings, averaged over the fitted subjects who have data in that voxel. They
        define the common space.
    anatomy_, shrinkage_, projection_shrinkage_ : float
    run_lengths_ : ndarray of shape (n_runs,), or None if the subjects were not lists of runs
    problems_ : dict of int to str
        For each region that could not be fitted, and so has no features, the reason.

    References
    ----------
    Guntupalli, Hanke, Halchenko, Connolly, Ramadge and Haxby (2016), "A model of representational
    spaces in human cortex", Cerebral Cortex 26.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> film = rng.normal(size=(2, 3, 100))
    >>> viewers = [np.vstack(rng.normal(size=(2, 20, 3)) @ film) for _ in range(4)]
    >>> viewers = [signal + rng.normal(size=signal.shape) for signal in viewers]
    >>> model = RegionSRM([range(20), range(20, 40)], 3).fit([x[:, :60] for x in viewers])
    >>> model.transform(viewers)[0].shape, model.align(viewers, to=2)[0].shape
    ((6, 100), (40, 100))
    >>> bool(model.score([x[:, 60:] for x in viewers]).mean() > 0.5)
    True
    """

    def __init__(
        self,
        regions: Any,
        features: int | Literal["auto"] = 10,
        *,
        n_jobs: int | None = None,
        comm: Any = None,
        shrinkage: float | tuple[float, float] | Literal["auto"] = "auto",
        anatomy: float | Literal["auto"] = "auto",
        checkpoint: str | os.PathLike[str] | None = None,
        verbose: bool = False,
    ) -> None:
        self.regions = regions
        self.features = features
        self.n_jobs = n_jobs
        self.comm = comm
        self.shrinkage = shrinkage
        self.anatomy = anatomy
        self.checkpoint = checkpoint
        self.verbose = verbose

    def fit(self, X: Any, y: None = None) -> Self:
        """Learn each region's shared response, and each subject's maps.

        Parameters
        ----------
        X : list with an entry for each subject
            Voxels x time, or a list of such runs, as in `MNSRM.fit`.
        y : None
            Ignored, as in other unsupervised estimators.

        Returns
        -------
        self
        """
        ranks = Ranks(self.comm)
        brains = Brains(X, ranks)
        with ranks.together():
            regions = check_regions(self.regions, brains.n_voxels)
            candidates = feature_counts(self.features)
            anatomy = check_anatomy(self.anatomy)
            shrinkage = check_shrinkage(self.shrinkage)
            if brains.n_subjects < 2:
                raise ValueError(
                    "There are not enough subjects (1): a shared response needs at least two."
                )
            _check_model_memory(regions, candidates[0], brains)
        region_checksums = np.fromiter(map(np.sum, regions), int)
        ranks.check_same(
            features=self.features, settings=(anatomy, shrinkage), regions=region_checksums
        )
        presence = training_presence(brains.lengths)
        settings, features = settings_from_sample(
            brains, regions, presence, candidates, anatomy, shrinkage, self.verbose
        )
        with ranks.together():
            _check_model_memory(regions, features, brains)

        def task(_: int, data: RegionData) -> Any:
            return delayed(fit_region)(data, features, settings)

        checkpoint_key = (features, settings, FORMAT_VERSION)
        results = self._map("Aligning regions", task, brains, regions, presence, checkpoint_key)
        counts = [len(result["shared"]) for result in results]
        self.problems_ = _problems(counts)
        self.s_ = np.vstack([result["shared"] for result in results])
        self.run_lengths_ = brains.lengths.max(axis=0) if brains.has_runs else None
        self.feature_regions_ = np.repeat(np.arange(len(regions)), counts)
        self.anatomy_, self.shrinkage_, self.projection_shrinkage_ = settings
        self._prior: list[CommonMap] = [prior_of(result, settings.anatomy) for result in results]
        self.w_, self.loadings_ = _sparse_maps(results, regions, brains.n_voxels)
        self.common_loadings_ = _mean_where_measured(self.loadings_)
        self._has_unit_gain = False
        return self

    @property
    def features_(self) -> int:
        """The number of features of a region that has enough voxels."""
        return int(np.bincount(self.feature_regions_).max())

    def add_subjects(self, X: Any) -> Self:
        """Append new subjects to the model, leaving `s_` and the other subjects as they are.

        The new subjects must have seen the training runs, or some of them.
        """
        check_is_fitted(self)
        brains = Brains(X, Ranks(self.comm), self.run_lengths_)
        self._check_voxels(brains.n_voxels, "A new subject")
        if self.run_lengths_ is not None and brains.has_runs:
            lengths = self.run_lengths_
        else:
            lengths = brains.lengths.max(axis=0)
        if lengths.sum() != self.s_.shape[1]:
            raise ValueError(
                f"A new subject has {lengths.sum()} time points but s_ has {self.s_.shape[1]}."
            )
        regions = check_regions(self.regions, brains.n_voxels)

        def task(region: int, data: RegionData) -> Any:
            shared = self.s_[self.feature_regions_ == region]
            return delayed(map_newcomers)(
                data, shared, self._prior[region], self.projection_shrinkage_, self._has_unit_gain
            )

        presence = np.repeat(brains.lengths > 0, lengths, axis=1)
        checkpoint_key = (self.s_, self.projection_shrinkage_, self._has_unit_gain)
        results = self._map("Adding subjects", task, brains, regions, presence, checkpoint_key)
        projections, loadings = _sparse_maps(results, regions, brains.n_voxels)
        self.w_ = [*self.w_, *projections]
        self.loadings_ = [*self.loadings_, *loadings]
        return self

    def transform(self, X: Any) -> list[Any]:
        """Return each subject's features, stacked over regions: ``w_[i].T @ X[i]``.

        Parameters
        ----------
        X : list with an entry for each subject
            An array with a row for each voxel is projected as it is, whatever its columns are. In
            a list of runs, each run is z-scored and projected separately, and the result is a
            list. None gives None.

        Returns
        -------
        list of ndarray of shape (n_features, n_columns)
        """
        return self._for_each(X, self._project)

    def fit_transform(self, X: Any, y: None = None) -> list[Any]:
        """Fit to `X`, and return its `transform`."""
        return self.fit(X).transform(X)

    def align(self, X: Any, to: int | None = None) -> list[Any]:
        """Map each subject's data through the shared features into one voxel space.

        The voxels then correspond functionally between subjects. A voxel's value is the mean over
        the regions that contain it, or zero if no region does.

        Parameters
        ----------
        X : list with an entry for each subject
            As in `transform`: any data of the same voxels, such as another task's patterns. Centre
            time series first, or the voxels' baselines become patterns.
        to : int, optional
            The index of the subject whose voxel space is the target. The default target is the
            common space, defined by `common_loadings_`.

        Returns
        -------
        list of ndarray of shape (n_voxels, n_columns)
        """
        check_is_fitted(self)
        if to is not None and check_count(to, "to", 0) >= len(self.w_):
            raise ValueError(
                f"to must be the index of one of the {len(self.w_)} subjects, counted from 0, "
                f"got {to}."
            )
        forward = self._averaged(self.common_loadings_ if to is None else self.loadings_[to])

        def aligned(index: int, data: Any) -> Array:
            dtype = np.result_type(np.float32, data[:0].dtype)
            return forward.astype(dtype) @ self._project(index, data).astype(dtype)

        return self._for_each(X, aligned)

    def score(self, X: Any, y: None = None) -> Array:
        """Return a map of how much alignment raises inter-subject correlation in held-out data.

        Each voxel's time course in one subject is correlated with two predictions: the mean of the
        other subjects after aligning them to this subject, and their mean without alignment. The
        map is the first correlation minus the second, averaged over subjects and runs.

        Parameters
        ----------
        X : list with an entry for each subject
            Data that were not used in the fit, in the same form, for two subjects or more. None
            leaves a subject out. With `comm`, each subject is given on one rank.
        y : None
            Ignored.

        Returns
        -------
        ndarray of shape (n_voxels,)
            NaN for a voxel in no region.
        """
        ranks = Ranks(self.comm)
        with ranks.together():
            sources = self._sources(X)
        subjects_by_rank = ranks.gather(list(sources))
        if all(subjects == subjects_by_rank[0] for subjects in subjects_by_rank):
            # Every rank was given the same subjects, so each scores its slice of them.
            sources = dict(list(sources.items())[ranks.local_slice])
        lengths = run_lengths(sources, ranks)
        if lengths is None:
            local_lengths = {i: open_matrix(source, "X").shape[1] for i, source in sources.items()}
            if all_lengths := ranks.merge(local_lengths):
                check_equal_lengths(all_lengths)
        run_weights = [1] if lengths is None else lengths.max(axis=0)
        total_gain = np.zeros(self.common_loadings_.shape[0])
        total_weight = 0
        for run, weight in enumerate(run_weights):
            run_sources = sources
            if lengths is not None:
                run_sources = {i: source.split_runs()[run] for i, source in sources.items()}
            gains, n_subjects = self._summed_gains(run_sources, ranks)
            total_gain = total_gain + weight * gains
            total_weight = total_weight + weight * n_subjects
        if not total_weight:
            raise ValueError("score needs two or more subjects with the same run.")
        return np.where(self._coverage() > 0, total_gain / total_weight, np.nan)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | plain_settings(self.regions, self.checkpoint)

    def _summed_gains(self, sources: dict[int, Any], ranks: Ranks) -> tuple[Array, int]:
        """Return `alignment_gains` in one run. The source of a subject who lacks it is None."""
        return alignment_gains(
            subjects=[index for index, source in sources.items() if source is not None],
            read=lambda index: self._in_regions(index, sources[index]),
            project=self._project,
            loadings=lambda index: self._averaged(self.loadings_[index]),
            ranks=ranks,
        )

    def _map(
        self,
        activity: str,
        task: Callable[[int, RegionData], Any],
        brains: Brains,
        regions: list[Array],
        presence: Array,
        checkpoint_key: Any,
    ) -> list[Result]:
        """Run `task` on every region, and return all the results on every rank."""
        with brains.ranks.together():
            workers = Workers(brains.ranks, self.n_jobs, self.checkpoint, self.verbose)
        finished = workers.map_regions(
            activity,
            lambda region, blocks: task(region, RegionData(blocks, presence)),
            brains.rounds(regions),
            settings=(checkpoint_key, presence),
            sizes=[1] * len(regions),
        )
        results = dict(finished)
        return [results[region] for region in range(len(regions))]

    def _region_voxels(self) -> list[Array]:
        return check_regions(self.regions, self.common_loadings_.shape[0])

    def _sources(self, X: Any) -> dict[int, Any]:
        """Check new data against the model, and return the subjects that are not None."""
        check_is_fitted(self)
        entries = as_subject_list(X, "X", "voxels x time")
        if len(entries) != len(self.w_):
            raise ValueError(
                f"X has {len(entries)} subjects but the model has {len(self.w_)}. Pass None for "
                "each subject that you want to leave out."
            )
        sources = {
            index: as_source(entry, f"Subject {index}")
            for index, entry in enumerate(entries)
            if entry is not None
        }
        for index, source in sources.items():
            name = f"Subject {index}"
            self._check_voxels(open_matrix(source, name).shape[0], name)
        return sources

    def _for_each(self, X: Any, function: Callable[[int, Any], Array]) -> list[Any]:
        """Apply ``function(subject_index, data)`` to each subject, or to each of its runs."""
        sources = self._sources(X)
        results = list[Any]([None] * len(self.w_))
        for index, source in sources.items():
            if isinstance(source, JoinedRuns):
                results[index] = [
                    None if run is None else function(index, run) for run in source.split_runs()
                ]
            else:
                results[index] = function(index, open_matrix(source, f"Subject {index}"))
        return results

    def _project(self, index: int, data: Any) -> Array:
        maps = sparse.csr_array(self.w_[index])
        total = 0
        for rows, block in self._blocks(index, data):
            total += maps[rows].T @ block.astype(float)
        return np.asarray(total)

    def _blocks(self, index: int, data: Any) -> Iterator[tuple[Array, Array]]:
        """Yield the indices and data of the voxels in fitted regions, a block at a time.

        Other voxels are never read, so they may hold NaN.
        """
        used = np.flatnonzero(self._coverage())
        for span in column_blocks(data.shape[1], len(used), least=2**13):
            yield used[span], finite_rows(data, used[span], f"Subject {index}")

    def _in_regions(self, index: int, source: Any) -> Array:
        """Return a subject's data, with zeros for the voxels in no region."""
        data = open_matrix(source, f"Subject {index}")
        whole = np.zeros(data.shape, np.float32 if data[:0].dtype == np.float32 else float)
        for rows, block in self._blocks(index, data):
            whole[rows] = block
        return whole

    def _coverage(self) -> Array:
        """Return the number of fitted regions that hold each voxel."""
        first_features = np.unique(self.feature_regions_, return_index=True)[1]
        # A feature's sparse column has an entry for every voxel of its region, even if it is zero.
        voxels = self.common_loadings_[:, first_features].indices
        return np.bincount(voxels, minlength=self.common_loadings_.shape[0])

    def _averaged(self, loadings: Any) -> Any:
        """Divide each voxel's loadings by its number of regions, to average where they overlap."""
        weights = sparse.diags_array(1 / np.maximum(self._coverage(), 1))
        return sparse.csr_array(weights @ loadings)

    def _check_voxels(self, count: int, name: str) -> None:
        expected = self.common_loadings_.shape[0]
        if count != expected:
            raise ValueError(
                f"{name} has {count} voxels but the model has {expected}. Each subject must be "
                "voxels x time."
            )


def _check_model_memory(regions: list[Array], features: int, brains: Brains) -> None:
    """Raise a MemoryError if the fitted model would not fit in memory.

    Every rank holds each subject's projection and loadings twice: in the regions' results (8 bytes
    a value) and as sparse arrays (12 bytes a value).
    """
    sizes = np.array([len(region) for region in regions], dtype=float)
    n_features = np.minimum(sizes, min(features, brains.n_timepoints))
    maps = 2 * brains.n_subjects * (8 + 12) * (sizes @ n_features)
    shared_responses = 2 * 8 * brains.n_timepoints * n_features.sum()
    model = f"A model of {len(regions):,} regions with {features} features"
    advice = "use fewer features or regions, such as a searchlight with a wider spacing"
    check_memory(maps + shared_responses, f"{model} in {brains.n_subjects} subjects", advice)


def _sparse_maps(
    results: list[Result], regions: list[Array], n_voxels: int
) -> tuple[list[Any], list[Any]]:
    """Assemble each subject's projection and loadings as sparse voxels x features arrays."""
    # Each is subjects x (projection, loadings) x voxels x features.
    region_maps = [result["maps"] for result in results]
    _warn_of_constant_regions(region_maps)
    voxels_by_feature = []
    for voxels, maps in zip(regions, region_maps, strict=True):
        voxels_by_feature += [voxels] * maps.shape[3]
    row_indices = np.concatenate(voxels_by_feature).astype(np.int32)
    column_starts = np.cumsum([0, *map(len, voxels_by_feature)])
    shape = (n_voxels, len(voxels_by_feature))

    def assemble(subject: int, kind: int) -> Any:
        values = np.concatenate([maps[subject, kind].T.ravel() for maps in region_maps])
        return sparse.csc_array((values, row_indices, column_starts), shape).sorted_indices()

    subjects = range(len(region_maps[0]))
    projections = [assemble(subject, kind=0) for subject in subjects]
    loadings = [assemble(subject, kind=1) for subject in subjects]
    return projections, loadings


def _warn_of_constant_regions(region_maps: list[Array]) -> None:
    """Warn of subjects whose maps are all zero in a region that was fitted."""
    is_constant = [~maps.any(axis=(1, 2, 3)) & bool(maps.size) for maps in region_maps]
    cases = np.argwhere(is_constant)
    if len(cases):
        region, subject = cases[0]
        warn(
            f"Region {region} of subject {subject} is constant over time, so that subject's "
            "features and aligned voxels are zero there. Number of region-subject pairs "
            f"affected: {len(cases)}."
        )


def _mean_where_measured(maps: list[Any]) -> Any:
    """Average sparse maps over subjects, ignoring zeros. All must have one sparsity pattern."""
    mean = maps[0].copy()
    counts = sum(subject_map.data != 0 for subject_map in maps)
    mean.data = sum(subject_map.data for subject_map in maps) / np.maximum(counts, 1)
    return mean


def _problems(counts: list[int]) -> dict[int, str]:
    """Given each region's number of features, warn of those with none, and return the reasons."""
    cause = "In at least one run, fewer than two subjects have a non-constant voxel in this region."
    if not any(counts):
        raise ValueError(f"No region could be fitted. Region 0: {cause}")
    problems = {region: cause for region, count in enumerate(counts) if not count}
    if problems:
        warn(f"{len(problems)} regions get no features. Region {min(problems)}: {cause}")
    return problems
