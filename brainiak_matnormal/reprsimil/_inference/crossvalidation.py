"""One subject's products between runs, from which every test of a hypothesis follows."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ..._core.linalg import squared_distances
from ..._core.mpi import Ranks
from ..._core.storage.saving import open_archive
from ..._core.storage.writing import whole_or_nothing
from ..._core.threads import limit_threads
from ..._core.typing import Array
from .._data.subject import SubjectData
from .._first_level.blocks import Blocks
from .._first_level.effects import RunEffects
from .._first_level.noise import NoiseSettings, check_all_have_noise
from .._first_level.products import Products, WhiteEffects
from .._first_level.run_patterns import NoiseShape, RunPatterns
from .._first_level.timing import ResponseSettings, timed
from .asked.question import HypothesisSet, check_metric
from .distances.crossnobis import DistanceTests, pair_tests
from .distances.sets import condition_sets
from .distances.table import distance_table, pair_index, set_tests
from .score.evidence import Evidence
from .score.regression import MomentRegression
from .score.standardised import standardised_products

if TYPE_CHECKING:
    from pandas import DataFrame

#: Version 1 has every condition in every run and no amplitudes. Versions 1 and 2 lack each run's
#: patterns, and so cannot test distances. Their products "for sizes" are partly whitened.
_FORMAT_VERSION = 3

_ARRAYS = "within", "ordered", "traces", "n_effective"

#: What tests need of the Euclidean products, beside those between runs.
_OF_SIZES = "within", "traces", "n_effective"


@dataclass(frozen=True, repr=False, eq=False)
class CrossValidation:
    """What `crossvalidate` returns: estimates from products between runs, which noise cannot bias.

    Attributes
    ----------
    conditions : ndarray of shape (n_conditions,)
    n_runs : int
        The runs in the data. A lone one was cut into halves, which stand for two runs.
    gap : int
        The time points that were left out between those halves.
    """

    conditions: Array
    n_runs: int
    gap: int
    _products: Products
    _unweighted: Array
    _for_shares: Products
    _has_euclidean: bool = False
    _runs: RunPatterns | None = None

    @cached_property
    def moment(self) -> Array:
        """The patterns' second moment, of shape (n_conditions, n_conditions).

        It is a mean over voxels, each in units of its noise. It is unbiased, and so need not be
        positive definite. An entry is NaN unless its two conditions occur in different runs.
        """
        estimate, error = self._solved
        return np.where(np.abs(error) < 1e-4, estimate, np.nan)

    @cached_property
    def distances(self) -> Array:
        """The squared Euclidean distances that follow from `moment`; NaN where there is none.

        Their mean is zero for conditions with the same pattern, so some may be negative.
        """
        estimate, error = map(squared_distances, self._solved)
        return np.where(np.abs(error) < 1e-4, estimate, np.nan)

    @cached_property
    def centred(self) -> Array:
        """The centred patterns' products between runs, each in units of its standard error.

        It is for figures: noise alone stays near zero, whatever the design. An entry is NaN unless
        its two conditions occur in different runs.
        """
        return standardised_products(self._products)

    @limit_threads
    def rdm(self, *, metric: str = "mahalanobis") -> "DataFrame":
        """Return the representational dissimilarity matrix (RDM), labelled by condition.

        The entries are squared, cross-validated distances per voxel, in units of the noise's
        variance. Their mean is zero for conditions with the same pattern, so some may be negative.
        An entry is NaN unless each of its conditions occurs in two runs.

        Parameters
        ----------
        metric : {"mahalanobis", "euclidean"}
            "mahalanobis" is the crossnobis distance, for which the voxels are whitened by the
            noise's covariance. "euclidean" scales each voxel by its own noise only, as
            `distances` does, and needs more data.

        Returns
        -------
        DataFrame of shape (n_conditions, n_conditions)
        """
        import pandas as pd

        matrix = self._crossnobis if check_metric(metric) == "mahalanobis" else self.distances
        names = pd.Index(self.conditions.tolist(), name="condition")
        rdm = pd.DataFrame(matrix, names, names.rename(None), copy=True)
        rdm.attrs["metric"] = metric
        return rdm

    @limit_threads
    def test_distances(self, *, groups: Any = None) -> "DataFrame":
        """Test whether each two conditions, or sets of conditions, have different patterns.

        Parameters
        ----------
        groups : dict or sequence, optional
            Sets of conditions to test against each other, such as ``{"animate": ["cat", "face"],
            "inanimate": ["chair", "shoe"]}``; or each condition's label. A set's pattern is that of
            one regressor for all of its trials. Conditions in no set keep their own regressors.

        Returns
        -------
        DataFrame
            Indexed by (``first``, ``second``). ``distance`` is the crossnobis distance, as in
            `rdm`, and ``se`` its standard error. ``z`` is the distance over the standard deviation
            that it would have if the patterns were equal, and ``pvalue`` is one-sided.
            ``corrected_pvalue`` is corrected for the number of rows, by Holm's method. The tests
            are NaN unless both conditions can be estimated in two runs, or in a lone run's halves.
        """
        runs = self._checked_runs()
        if groups is not None:
            sets = condition_sets(groups, self.conditions)
            return distance_table(set_tests(runs, sets, self.conditions), pair_index(list(sets)))
        return distance_table(self._all_pairs, pair_index(self.conditions.tolist()))

    def score(self, hypothesis: Any) -> float:
        """Return the standard score that `compare` tests over subjects.

        Its mean is zero if the patterns have no structure. It is NaN if the design cannot test
        `hypothesis`, which is one value of the dict that `compare` takes.
        """
        question = HypothesisSet.of({"": hypothesis}, None, None, self.conditions, Ranks())
        [evidence] = Evidence.each(question.terms(self._products.information).alone, self._products)
        return 0.0 if question.flat[0] else float(evidence.tested()[0])

    def save(self, file: str | os.PathLike[str]) -> None:
        """Write an ``.npz`` file at this very path, for `load`. It holds no time series."""
        with whole_or_nothing(Path(file)) as draft:
            np.savez(draft, **self._entries())

    @classmethod
    def load(cls, file: str | os.PathLike[str]) -> Self:
        """Open what `save` wrote."""
        with open_archive(file) as archive:
            return cls._of(archive, file)

    def __repr__(self) -> str:
        return f"<CrossValidation of {len(self.conditions)} conditions>"

    def _entries(self) -> dict[str, Any]:
        products = self._products
        sizes = self._for_shares
        entries: dict[str, Any] = {name: getattr(products, name) for name in _ARRAYS} | {
            "products_version": _FORMAT_VERSION if self._has_euclidean else 2,
            "conditions": np.array(self.conditions.tolist()),
            "n_runs": self.n_runs,
            "gap": self.gap,
            "information": products.information.values,
            "present": products.information.present,
            "unweighted": self._unweighted,
            "for_sizes": sizes.between[0],
        }
        if products.amplitudes is not None:
            entries["amplitudes"] = np.array([products.amplitudes, sizes.amplitudes])
        if self._has_euclidean:
            entries |= {f"{name}_for_sizes": getattr(sizes, name) for name in _OF_SIZES}
        if (runs := self._runs) is not None:
            entries |= {"patterns": runs.patterns, "precision": runs.precision.values}
            entries |= {f"noise_{name}": value for name, value in vars(runs.noise).items()}
        return entries

    @classmethod
    def _of(cls, archive: Mapping[str, Any], file: Any) -> Self:
        if archive.get("products_version") not in range(1, _FORMAT_VERSION + 1):
            raise ValueError(f"{file} is no CrossValidation, or is from a later release.")
        conditions = archive["conditions"]
        values = archive["information"]
        every = np.tile(np.arange(len(conditions)), (len(values), 1))
        information = Blocks(values, archive.get("present", every), len(conditions))
        amplitudes, for_sizes = archive.get("amplitudes", (None, None))
        within, ordered, traces, n_effective = (archive[name] for name in _ARRAYS)
        products = Products(information, within, ordered, traces, n_effective, amplitudes)
        sizes = replace(products, ordered=archive["for_sizes"][None] / 2, amplitudes=for_sizes)
        if has_euclidean := bool(archive["products_version"] >= 3):
            sizes = replace(sizes, **{name: archive[f"{name}_for_sizes"] for name in _OF_SIZES})
        runs = None
        if "patterns" in archive:
            n_products = int(archive["noise_n_products"])
            along = archive["noise_along_pattern"]
            noise = NoiseShape(
                archive["noise_moments"], n_products, along, archive["noise_white_variance"]
            )
            precision = replace(information, values=archive["precision"])
            runs = RunPatterns(archive["patterns"], precision, noise)
        counts = int(archive["n_runs"]), int(archive["gap"])
        return cls(conditions, *counts, products, archive["unweighted"], sizes, has_euclidean, runs)

    def _in_metric(self, metric: str) -> Products:
        if metric == "euclidean" and not self._has_euclidean:
            raise ValueError(
                "This summary is from an earlier release, and has no tests in the Euclidean "
                "metric: run crossvalidate, or the participant level, again."
            )
        return self._for_shares if metric == "euclidean" else self._products

    def _checked_runs(self) -> RunPatterns:
        if self._runs is None:
            raise ValueError(
                "This summary is from an earlier release, and cannot test distances: run "
                "crossvalidate, or the participant level, again."
            )
        return self._runs

    @cached_property
    def _all_pairs(self) -> DistanceTests:
        """A pair that no run can estimate alone may still have a distance, but no test."""
        tests = pair_tests(self._checked_runs())
        if (is_lacking := np.isnan(tests.distance[0])).any():
            tests.distance[0, is_lacking] = self._regressed_distances()[is_lacking]
        return tests

    @cached_property
    def _crossnobis(self) -> Array:
        distances = (
            self._regressed_distances() if self._runs is None else self._all_pairs.distance[0]
        )
        matrix = np.zeros((len(self.conditions), len(self.conditions)))
        matrix[np.triu_indices(len(matrix), 1)] = distances
        return matrix + matrix.T

    def _regressed_distances(self) -> Array:
        """Return each pair's distance by a regression on the whitened products of all runs."""
        pairs = np.triu_indices(len(self.conditions), 1)
        if self._products.information.is_disjoint:
            return np.full(len(pairs[0]), np.nan)
        moment = MomentRegression(self._products.information).solve(self._products.between[0])
        scale = 1.0 if self._runs is None else self._runs.noise.white_variance[0]
        return np.where(np.isnan(self.distances), np.nan, squared_distances(moment) / scale)[pairs]

    @cached_property
    def _solved(self) -> tuple[Array, Array]:
        """Return the estimate, and the error of the same estimator for a known random moment."""
        known = np.random.default_rng(0).standard_normal(self._unweighted.shape)
        known = known + known.T
        regression = MomentRegression(self._products.information)
        recovered = regression.solve(regression.expected(known))
        return regression.solve(self._unweighted), recovered - known


def crossvalidate(
    subject: SubjectData,
    n_nureg: int | None,
    response: ResponseSettings,
    name: str = "",
    *,
    has_distances: bool = True,
) -> tuple[CrossValidation, WhiteEffects]:
    """Summarise one region of one subject. Also return its effects in the Euclidean metric."""
    regressors = timed(subject.data, subject.regressors, response, name)
    effects = RunEffects.of(subject.data, regressors, NoiseSettings.of(subject, n_nureg))
    check_all_have_noise(effects.noiseless)
    voxels = np.flatnonzero(effects.varying)[None]
    whitening = effects.whitening(voxels, n_nureg)
    euclidean = effects.euclidean(voxels, whitening)
    summary = CrossValidation(
        conditions=regressors.conditions,
        n_runs=len(regressors.runs),
        gap=effects.gap,
        _products=effects.mahalanobis(voxels, whitening).products(),
        _unweighted=effects.unweighted(voxels[0]),
        _for_shares=euclidean.products(),
        _has_euclidean=True,
        _runs=effects.patterns(voxels, whitening).compressed() if has_distances else None,
    )
    return summary, euclidean
