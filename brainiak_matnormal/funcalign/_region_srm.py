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
    """`MNSRM` in each of many regions, which may overlap.

    The shrinkage and the weight of anatomy are chosen once, on a sample of regions. Each region is
    then one eigendecomposition. Subjects on disk are read for many regions at a time.

    Parameters
    ----------
    regions : list of array-like of int
        Each region's voxels, the same in every subject, as in `RegionRSA`.
    features : int or "auto", default 10
        For each region. One with fewer voxels that vary gets fewer. "auto" chooses one number for
        all regions, as in `MNSRM`.
    n_jobs : int, optional
        Processes on this machine, as in joblib.
    comm : mpi4py communicator, optional
        Each rank passes its own subjects and None for the others, or all pass the paths of all.
        The ranks divide the regions, and each gets the whole model.
    shrinkage, anatomy, verbose
        As in `MNSRM`.
    checkpoint : path, optional
        A folder for finished regions, as in `RegionRSA`.

    Attributes
    ----------
    s_ : ndarray of shape (n_features, n_timepoints)
        The shared responses, one region after another.
    features_ : int
    feature_regions_ : ndarray of shape (n_features,)
        Each feature's region.
    w_, loadings_ : list of sparse array of shape (n_voxels, n_features)
        Each subject's projection and forward map, as in `MNSRM`.
    common_loadings_ : sparse array of shape (n_voxels, n_features)
        A voxel's mean loadings in the fitted subjects who have it. They define the common space.
    anatomy_, shrinkage_, projection_shrinkage_ : float
    run_lengths_ : ndarray of shape (n_runs,), or None if the subjects were not lists of runs
    problems_ : dict of int to str
        Why each region without features could not be fitted.

    References
    ----------
    Guntupalli, Hanke, Halchenko, Connolly, Ramadge and Haxby (2016), "A model of representational
    spaces in human cortex", Cerebral Cortex 26.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> film = rng.normal(size=(2, 3, 100))
    >>> viewers = [np.vstack(rng.normal(size=(2, 20, 3)) @ film) for _ in range(4)]
    >>> viewers = [one + rng.normal(size=one.shape) for one in viewers]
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
        brains = Brains(X, ranks := Ranks(self.comm))
        with ranks.together():
            regions = check_regions(self.regions, brains.n_voxels)
            candidates = feature_counts(self.features)
            given = check_anatomy(self.anatomy), check_shrinkage(self.shrinkage)
            if brains.n_subjects < 2:
                raise ValueError("There are not enough subjects (1): a shared response needs two.")
            _check_model_memory(regions, candidates[0], brains)
        ranks.check_same(
            features=self.features, settings=given, regions=np.fromiter(map(np.sum, regions), int)
        )
        presence = training_presence(brains.lengths)
        settings, features = settings_from_sample(
            brains, regions, presence, candidates, *given, self.verbose
        )
        with ranks.together():
            _check_model_memory(regions, features, brains)

        def task(_: int, data: RegionData) -> Any:
            return delayed(fit_region)(data, features, settings)

        results = self._map(
            "Aligning regions",
            task,
            brains,
            regions,
            presence,
            (features, settings, FORMAT_VERSION),
        )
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
        """Append subjects who saw the same runs, or some of them. The others stay as they are."""
        check_is_fitted(self)
        brains = Brains(X, Ranks(self.comm), self.run_lengths_)
        known = self.run_lengths_
        self._check_voxels(brains.n_voxels, "A new subject")
        lengths = known if known is not None and brains.has_runs else brains.lengths.max(axis=0)
        if lengths.sum() != self.s_.shape[1]:
            raise ValueError(
                f"A new subject has {lengths.sum()} time points but s_ has {self.s_.shape[1]}."
            )
        regions = check_regions(self.regions, brains.n_voxels)

        def task(place: int, data: RegionData) -> Any:
            shared = self.s_[self.feature_regions_ == place]
            return delayed(map_newcomers)(
                data, shared, self._prior[place], self.projection_shrinkage_, self._has_unit_gain
            )

        presence = np.repeat(brains.lengths > 0, lengths, axis=1)
        model = self.s_, self.projection_shrinkage_, self._has_unit_gain
        results = self._map("Adding subjects", task, brains, regions, presence, model)
        projections, loadings = _sparse_maps(results, regions, brains.n_voxels)
        self.w_ = [*self.w_, *projections]
        self.loadings_ = [*self.loadings_, *loadings]
        return self

    def transform(self, X: Any) -> list[Any]:
        """Return each subject's features, stacked over regions: ``w_[i].T @ X[i]``.

        Parameters
        ----------
        X : list with an entry for each subject
            Voxels x anything, which is taken as it is; or a list of runs, each of which is
            standardised and gives a result of its own; or None, which gives None.

        Returns
        -------
        list of ndarray of shape (n_features, n_columns)
        """
        return self._for_each(X, self._project)

    def fit_transform(self, X: Any, y: None = None) -> list[Any]:
        """Fit to `X`, and return its `transform`."""
        return self.fit(X).transform(X)

    def align(self, X: Any, to: int | None = None) -> list[Any]:
        """Return each subject's data in voxels again, which now correspond between subjects.

        A voxel gets the mean of the regions that hold it, and zero if none does.

        Parameters
        ----------
        X : list with an entry for each subject
            As in `transform`: any data of the same voxels, such as another task's patterns. Centre
            time series first, or the voxels' baselines become patterns.
        to : int, optional
            The subject into whose space to go. By default it is the common one.

        Returns
        -------
        list of ndarray of shape (n_voxels, n_columns)
        """
        check_is_fitted(self)
        if to is not None and check_count(to, "to", 0) >= len(self.w_):
            raise ValueError(f"to must be one of the {len(self.w_)} subjects, counted from 0.")
        forward = self._averaged(self.common_loadings_ if to is None else self.loadings_[to])

        def aligned(index: int, data: Any) -> Array:
            dtype = np.result_type(np.float32, data[:0].dtype)
            return forward.astype(dtype) @ self._project(index, data).astype(dtype)

        return self._for_each(X, aligned)

    def score(self, X: Any, y: None = None) -> Array:
        """Return a map of where alignment helps, given data that were held out of the fit.

        Each subject's voxels are predicted by the other subjects' mean, aligned to it and as they
        are. The map is the gain in correlation over time, averaged over subjects and runs.

        Parameters
        ----------
        X : list with an entry for each subject
            As in `fit`, for two subjects or more; None leaves one out. With `comm`, each subject
            is given on one rank.
        y : None
            Ignored.

        Returns
        -------
        ndarray of shape (n_voxels,)
            NaN for a voxel in no region.
        """
        with (ranks := Ranks(self.comm)).together():
            sources = self._sources(X)
        if (held := ranks.gather(list(sources))) == held[:1] * ranks.count:
            # Every rank was given them all.
            sources = dict(list(sources.items())[ranks.local_slice])
        if (lengths := run_lengths(sources, ranks)) is None:
            check_equal_lengths(
                ranks.merge({i: open_matrix(x, "X").shape[1] for i, x in sources.items()}) or {0: 0}
            )
        total = np.zeros(self.common_loadings_.shape[0])
        weight = 0
        for run, length in enumerate([1] if lengths is None else lengths.max(axis=0)):
            own = {i: x if lengths is None else x.apart()[run] for i, x in sources.items()}
            gains, count = alignment_gains(
                [index for index, one in own.items() if one is not None],
                lambda i, own=own: self._in_regions(i, own[i]),  # type: ignore[misc]
                self._project,
                lambda i: self._averaged(self.loadings_[i]),
                ranks,
            )
            total = total + length * gains
            weight = weight + length * count
        if not weight:
            raise ValueError("score needs two or more subjects with the same run.")
        return np.where(self._coverage() > 0, total / weight, np.nan)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | plain_settings(self.regions, self.checkpoint)

    def _map(
        self,
        activity: str,
        task: Callable[[int, RegionData], Any],
        brains: Brains,
        regions: list[Array],
        presence: Array,
        settings: Any,
    ) -> list[Result]:
        """Return each region's result, on every rank."""
        with brains.ranks.together():
            workers = Workers(brains.ranks, self.n_jobs, self.checkpoint, self.verbose)
        finished = workers.map_regions(
            activity,
            lambda place, blocks: task(place, RegionData(blocks, presence)),
            brains.rounds(regions),
            settings=(settings, presence),
            sizes=[1] * len(regions),
        )
        results = dict(finished)
        return [results[place] for place in range(len(regions))]

    def _region_voxels(self) -> list[Array]:
        return check_regions(self.regions, self.common_loadings_.shape[0])

    def _sources(self, X: Any) -> dict[int, Any]:
        check_is_fitted(self)
        if len(given := as_subject_list(X, "X", "voxels x time")) != len(self.w_):
            raise ValueError(
                f"X has {len(given)} subjects and the model {len(self.w_)}. Pass None for one that "
                "you leave out."
            )
        sources = {i: as_source(x, f"Subject {i}") for i, x in enumerate(given) if x is not None}
        for index, source in sources.items():
            self._check_voxels(open_matrix(source, name := f"Subject {index}").shape[0], name)
        return sources

    def _for_each(self, X: Any, function: Callable[[int, Any], Array]) -> list[Any]:
        sources = self._sources(X)
        results = list[Any]([None] * len(self.w_))
        for index, source in sources.items():
            if isinstance(source, JoinedRuns):
                results[index] = [None if x is None else function(index, x) for x in source.apart()]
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
        """Yield the voxels of the fitted regions, some at a time. Others may hold anything."""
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
        firsts = np.unique(self.feature_regions_, return_index=True)[1]
        # A feature's column stores an entry, if only a zero, for each voxel of its region.
        voxels = self.common_loadings_[:, firsts].indices
        return np.bincount(voxels, minlength=self.common_loadings_.shape[0])

    def _averaged(self, loadings: Any) -> Any:
        return sparse.csr_array(sparse.diags_array(1 / np.maximum(self._coverage(), 1)) @ loadings)

    def _check_voxels(self, count: int, name: str) -> None:
        if count != (expected := self.common_loadings_.shape[0]):
            raise ValueError(
                f"{name} has {count} voxels but the model {expected}: give voxels x time."
            )


def _check_model_memory(regions: list[Array], features: int, brains: Brains) -> None:
    """Every rank holds every subject's two maps, as the regions' results and as sparse arrays."""
    sizes = np.array([len(region) for region in regions], dtype=float)
    n_features = np.minimum(sizes, min(features, brains.n_timepoints))
    maps = 2 * brains.n_subjects * (8 + 12) * (sizes @ n_features)
    shared_responses = 2 * 8 * brains.n_timepoints * n_features.sum()
    model = f"A model of {len(regions):,} regions with {features} features"
    advice = "use fewer features or regions, such as a searchlight with a wider spacing"
    check_memory(maps + shared_responses, f"{model} in {brains.n_subjects} subjects", advice)


def _sparse_maps(results: list[Result], regions: list[Array], n_voxels: int) -> list[list[Any]]:
    """Return the subjects' projections and their loadings, each with a column for each feature."""
    is_blank = [~x["maps"].any(axis=(1, 2, 3)) & bool(x["maps"].size) for x in results]
    if len(blanks := np.argwhere(is_blank)):
        warn(
            f"Region {blanks[0, 0]} of subject {blanks[0, 1]} is constant, so its features and "
            f"aligned voxels are zero. Such cases in all: {len(blanks)}."
        )
    columns = [
        own for own, x in zip(regions, results, strict=True) for _ in range(x["maps"].shape[3])
    ]
    structure = np.concatenate(columns).astype(np.int32), np.cumsum([0, *map(len, columns)])

    def joined(index: int, kind: int) -> Any:
        values = np.concatenate([x["maps"][index, kind].T.ravel() for x in results])
        return sparse.csc_array((values, *structure), (n_voxels, len(columns))).sorted_indices()

    return [[joined(index, kind) for index in range(len(results[0]["maps"]))] for kind in range(2)]


def _mean_where_measured(maps: list[Any]) -> Any:
    """The maps store the same entries."""
    mean = maps[0].copy()
    counts = sum(one.data != 0 for one in maps)
    mean.data = sum(one.data for one in maps) / np.maximum(counts, 1)
    return mean


def _problems(counts: list[int]) -> dict[int, str]:
    cause = "Fewer than two subjects have a voxel that varies in it, for some run."
    if not any(counts):
        raise ValueError(f"No region could be fitted. Region 0: {cause}")
    if problems := {place: cause for place, count in enumerate(counts) if not count}:
        warn(f"{len(problems)} regions get no features. Region {min(problems)}: {cause}")
    return problems
