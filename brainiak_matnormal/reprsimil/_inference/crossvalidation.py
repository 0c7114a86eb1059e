"""One subject's products between runs, from which every test of a hypothesis follows."""

import os
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..._core.storage.saving import open_archive
from ..._core.storage.writing import whole_or_nothing
from ..._core.typing import Array
from .._data.subject import SubjectData
from .._first_level.effects import Products, RunEffects
from .._first_level.noise import NoiseSettings, check_all_have_noise
from .._first_level.timing import ResponseSettings, timed
from .hypothesis import is_flat, second_moments
from .score.evidence import Evidence
from .score.regression import MomentRegression

_FORMAT_VERSION = 1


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
    _for_sizes: Array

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
        """The squared distances that follow from `moment`; NaN where the design cannot give one.

        Their mean is zero for conditions with the same pattern, so some may be negative.
        """
        estimate, error = (np.add.outer(*[np.diag(x)] * 2) - 2 * x for x in self._solved)
        return np.where(np.abs(error) < 1e-4, estimate, np.nan)

    def score(self, hypothesis: Any) -> float:
        """Return the standard score that `compare` tests over subjects.

        Its mean is zero if the patterns have no structure. It is NaN if the design cannot test
        `hypothesis`, which is one value of the dict that `compare` takes.
        """
        evidence = self._evidence(moments := second_moments(hypothesis, self.conditions))
        return 0.0 if is_flat(moments) else float(evidence.score(evidence.equal_weights)[0])

    def save(self, file: str | os.PathLike[str]) -> None:
        """Write an ``.npz`` file at this very path, for `load`. It holds no time series."""
        entries: dict[str, Any] = vars(self._products) | {
            "products_version": _FORMAT_VERSION,
            "conditions": np.array(self.conditions.tolist()),
            "n_runs": self.n_runs,
            "gap": self.gap,
            "unweighted": self._unweighted,
            "for_sizes": self._for_sizes,
        }
        with whole_or_nothing(Path(file)) as draft:
            np.savez(draft, **entries)

    @classmethod
    def load(cls, file: str | os.PathLike[str]) -> Self:
        """Open what `save` wrote."""
        with open_archive(file) as archive:
            if archive.get("products_version") != _FORMAT_VERSION:
                raise ValueError(f"{file} is no CrossValidation, or is from a later release.")
            products = Products(*(archive[field.name] for field in fields(Products)))
            counts = int(archive["n_runs"]), int(archive["gap"])
            return cls(
                archive["conditions"],
                *counts,
                products,
                archive["unweighted"],
                archive["for_sizes"],
            )

    def __repr__(self) -> str:
        return f"<CrossValidation of {len(self.conditions)} conditions>"

    def _evidence(self, moments: Array, for_sizes: bool = False) -> Evidence:
        ordered = self._for_sizes[None] / 2 if for_sizes else self._products.ordered
        return Evidence.of(moments, replace(self._products, ordered=ordered), self._regression)

    @cached_property
    def _regression(self) -> MomentRegression:
        return MomentRegression(self._products.information)

    @cached_property
    def _solved(self) -> tuple[Array, Array]:
        """Return the estimate, and the error of the same estimator for a known random moment."""
        known = np.random.default_rng(0).standard_normal(self._unweighted.shape)
        known, regression = known + known.T, self._regression
        recovered = regression.solve(regression.expected(known))
        return regression.solve(self._unweighted), recovered - known


def crossvalidate(
    subject: SubjectData, n_nureg: int | None, response: ResponseSettings, name: str = ""
) -> CrossValidation:
    """Summarise one region of one subject."""
    regressors = timed(subject.data, subject.regressors, response, name)
    effects = RunEffects.of(subject.data, regressors, NoiseSettings.of(subject, n_nureg))
    check_all_have_noise(effects.noiseless)
    voxels = np.flatnonzero(effects.varying)
    products, for_sizes = (
        effects.products(voxels[None], n_nureg),
        effects.between_for_sizes(voxels, n_nureg),
    )
    return CrossValidation(
        regressors.conditions, len(regressors.runs), effects.gap, products, *for_sizes
    )
