"""One subject's products of patterns between runs, on which all hypothesis tests rest."""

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

#: Files of version 1 assume that every condition is in every run, and store no amplitudes. Versions
#: 1 and 2 do not store each run's patterns, and so cannot test distances. Their entries
#: "for_sizes", from which shares are computed, are partly whitened instead of Euclidean.
_FORMAT_VERSION = 3

#: The fields of the Mahalanobis `Products` that are saved under their own names.
_MAHALANOBIS_FIELDS = ("within", "ordered", "traces", "n_effective")

#: The fields of the Euclidean `Products` that are saved with the suffix "_for_sizes".
_EUCLIDEAN_FIELDS = ("within", "traces", "n_effective")


@dataclass(frozen=True, repr=False, eq=False)
class CrossValidation:
    """One subject's cross-validated estimates, as returned by `crossvalidate`.

    They are computed from products of patterns from different runs, so noise does not bias them.

    Attributes
    ----------
    conditions : ndarray of shape (n_conditions,)
    n_runs : int
        The number of runs in the data. A single run is split into halves, which act as two runs.
    gap : int
        The number of time points that were left out between those halves.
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
        """The cross-validated second moment of the patterns, of shape (n_conditions, n_conditions).

        It is a mean over voxels, each scaled by its noise level. It is unbiased, and so need not be
        positive definite. An entry is NaN unless its two conditions occur in different runs.
        """
        estimate, error = self._moment_and_error
        return np.where(np.abs(error) < 1e-4, estimate, np.nan)

    @cached_property
    def distances(self) -> Array:
        """The squared Euclidean distances computed from `moment`; NaN where not estimable.

        Identical patterns have an expected distance of zero, so some entries may be negative.
        """
        estimate, error = map(squared_distances, self._moment_and_error)
        return np.where(np.abs(error) < 1e-4, estimate, np.nan)

    @cached_property
    def centred(self) -> Array:
        """The between-run products of the centred patterns, each divided by its standard error.

        This is meant for figures: with pure noise it stays near zero, whatever the design. An entry
        is NaN unless its two conditions occur in different runs.
        """
        return standardised_products(self._products)

    @limit_threads
    def rdm(self, *, metric: str = "mahalanobis") -> "DataFrame":
        """Return the representational dissimilarity matrix (RDM), labelled by condition.

        The entries are squared, cross-validated distances per voxel, in units of the noise's
        variance. Identical patterns have an expected distance of zero, so some entries may be
        negative. An entry is NaN unless each of its conditions occurs in two runs.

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
        rdm = pd.DataFrame(matrix, index=names, columns=names.rename(None), copy=True)
        rdm.attrs["metric"] = metric
        return rdm

    @limit_threads
    def test_distances(self, *, groups: Any = None) -> "DataFrame":
        """Test whether the patterns differ, for each pair of conditions or sets of conditions.

        Parameters
        ----------
        groups : dict or sequence, optional
            Sets of conditions to test against each other, such as ``{"animate": ["cat", "face"],
            "inanimate": ["chair", "shoe"]}``, or a label for each condition. A set's pattern is
            estimated with one regressor for all of its trials. Conditions that are in no set keep
            their separate regressors.

        Returns
        -------
        DataFrame
            Indexed by (``first``, ``second``). ``distance`` is the crossnobis distance, as in
            `rdm`, and ``se`` its standard error. ``z`` is the distance over the standard deviation
            that it would have if the patterns were equal, and ``pvalue`` is one-sided.
            ``corrected_pvalue`` is Holm-corrected for the number of rows. The tests are NaN unless
            both conditions can be estimated in two runs, or in both halves of a single run.
        """
        runs = self._checked_runs()
        if groups is not None:
            sets = condition_sets(groups, self.conditions)
            return distance_table(set_tests(runs, sets, self.conditions), pair_index(list(sets)))
        return distance_table(self._all_pairs, pair_index(self.conditions.tolist()))

    def score(self, hypothesis: Any) -> float:
        """Return this subject's standard score for a hypothesis, which `compare` tests in a group.

        `hypothesis` is one value of the dict that `compare` takes. The score has a mean of zero if
        the patterns have no structure. It is NaN if the design cannot test the hypothesis.
        """
        question = HypothesisSet.of(
            {"": hypothesis}, control=None, pairs=None, conditions=self.conditions, ranks=Ranks()
        )
        terms = question.terms(self._products.information)
        [evidence] = Evidence.of_terms(terms.alone, self._products)
        return 0.0 if question.flat[0] else float(evidence.test_score()[0])

    def save(self, file: str | os.PathLike[str]) -> None:
        """Save an ``.npz`` file for `load`. No suffix is added, and no time series is stored."""
        with whole_or_nothing(Path(file)) as draft:
            np.savez(draft, **self._entries())

    @classmethod
    def load(cls, file: str | os.PathLike[str]) -> Self:
        """Load a file that was written by `save`."""
        with open_archive(file) as archive:
            return cls._of(archive, file)

    def __repr__(self) -> str:
        return f"<CrossValidation of {len(self.conditions)} conditions>"

    def _entries(self) -> dict[str, Any]:
        """Return the arrays that `save` writes, by their keys in the file."""
        products = self._products
        euclidean = self._for_shares
        entries: dict[str, Any] = {name: getattr(products, name) for name in _MAHALANOBIS_FIELDS}
        entries |= {
            "products_version": _FORMAT_VERSION if self._has_euclidean else 2,
            "conditions": np.array(self.conditions.tolist()),
            "n_runs": self.n_runs,
            "gap": self.gap,
            "information": products.information.values,
            "present": products.information.present,
            "unweighted": self._unweighted,
            "for_sizes": euclidean.between[0],
        }
        if products.amplitudes is not None:
            entries["amplitudes"] = np.array([products.amplitudes, euclidean.amplitudes])
        if self._has_euclidean:
            entries |= {f"{name}_for_sizes": getattr(euclidean, name) for name in _EUCLIDEAN_FIELDS}
        runs = self._runs
        if runs is not None:
            entries |= {"patterns": runs.patterns, "precision": runs.precision.values}
            entries |= {f"noise_{name}": value for name, value in vars(runs.noise).items()}
        return entries

    @classmethod
    def _of(cls, archive: Mapping[str, Any], file: Any) -> Self:
        """Rebuild a summary from its `_entries`. `file` is used only in error messages."""
        if archive.get("products_version") not in range(1, _FORMAT_VERSION + 1):
            raise ValueError(
                f"{file} holds no CrossValidation that this release can read. Either it was not "
                "written by CrossValidation.save, or it was written by a later release."
            )
        conditions = archive["conditions"]
        run_information = archive["information"]
        all_present = np.tile(np.arange(len(conditions)), (len(run_information), 1))
        information = Blocks(run_information, archive.get("present", all_present), len(conditions))
        amplitudes, euclidean_amplitudes = archive.get("amplitudes", (None, None))
        fields = {name: archive[name] for name in _MAHALANOBIS_FIELDS}
        products = Products(information=information, amplitudes=amplitudes, **fields)

        euclidean = replace(
            products, ordered=archive["for_sizes"][None] / 2, amplitudes=euclidean_amplitudes
        )
        has_euclidean = bool(archive["products_version"] >= 3)
        if has_euclidean:
            fields = {name: archive[f"{name}_for_sizes"] for name in _EUCLIDEAN_FIELDS}
            euclidean = replace(euclidean, **fields)

        runs = None
        if "patterns" in archive:
            noise = NoiseShape(
                moments=archive["noise_moments"],
                n_products=int(archive["noise_n_products"]),
                along_pattern=archive["noise_along_pattern"],
                white_variance=archive["noise_white_variance"],
            )
            precision = replace(information, values=archive["precision"])
            runs = RunPatterns(patterns=archive["patterns"], precision=precision, noise=noise)
        return cls(
            conditions=conditions,
            n_runs=int(archive["n_runs"]),
            gap=int(archive["gap"]),
            _products=products,
            _unweighted=archive["unweighted"],
            _for_shares=euclidean,
            _has_euclidean=has_euclidean,
            _runs=runs,
        )

    def _in_metric(self, metric: str) -> Products:
        """Return the products for tests in `metric`."""
        if metric == "euclidean" and not self._has_euclidean:
            raise ValueError(
                "This summary was saved by an earlier release, which did not store the data for "
                "tests in the Euclidean metric. Run crossvalidate or the participant level again."
            )
        return self._for_shares if metric == "euclidean" else self._products

    def _checked_runs(self) -> RunPatterns:
        """Return each run's patterns, or raise an error if the summary does not have them."""
        if self._runs is None:
            raise ValueError(
                "This summary was saved by an earlier release, which did not store the data for "
                "tests of distances. Run crossvalidate or the participant level again."
            )
        return self._runs

    @cached_property
    def _all_pairs(self) -> DistanceTests:
        """The crossnobis distances and tests of all pairs of conditions.

        A pair that no single run can estimate may still get a distance from all runs together, but
        it has no test.
        """
        tests = pair_tests(self._checked_runs())
        is_missing = np.isnan(tests.distance[0])
        if is_missing.any():
            tests.distance[0, is_missing] = self._regressed_distances()[is_missing]
        return tests

    @cached_property
    def _crossnobis(self) -> Array:
        """The crossnobis RDM, as a square matrix."""
        if self._runs is None:
            distances = self._regressed_distances()
        else:
            distances = self._all_pairs.distance[0]
        matrix = np.zeros((len(self.conditions), len(self.conditions)))
        matrix[np.triu_indices(len(matrix), 1)] = distances
        return matrix + matrix.T

    def _regressed_distances(self) -> Array:
        """Return each pair's distance by a regression on the whitened products of all runs."""
        pairs = np.triu_indices(len(self.conditions), 1)
        if self._products.information.is_disjoint:
            return np.full(len(pairs[0]), np.nan)
        moment = MomentRegression(self._products.information).solve(self._products.between[0])
        noise_variance = 1.0 if self._runs is None else self._runs.noise.white_variance[0]
        distances = squared_distances(moment) / noise_variance
        return np.where(np.isnan(self.distances), np.nan, distances)[pairs]

    @cached_property
    def _moment_and_error(self) -> tuple[Array, Array]:
        """The estimated second moment, and the error of the same estimator on a known random one.

        The entries that the design cannot estimate are those where this error is not zero.
        """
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
    """Cross-validate one ROI of one subject, and also return its effects in Euclidean units."""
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
