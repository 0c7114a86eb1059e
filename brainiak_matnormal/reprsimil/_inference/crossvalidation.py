"""One subject's products between runs, from which every test of a hypothesis follows."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..._core.linalg import squared_distances
from ..._core.mpi import Ranks
from ..._core.storage.saving import open_archive
from ..._core.storage.writing import whole_or_nothing
from ..._core.typing import Array
from .._data.subject import SubjectData
from .._first_level.blocks import Blocks
from .._first_level.effects import RunEffects
from .._first_level.noise import NoiseSettings, check_all_have_noise
from .._first_level.products import Products, WhiteEffects
from .._first_level.timing import ResponseSettings, timed
from .asked.question import Question
from .score.evidence import Evidence
from .score.regression import MomentRegression
from .score.standardised import standardised_products

#: Version 1 has every condition in every run, no amplitudes, and of the products for sizes
#: only those between runs.
_FORMAT_VERSION = 2

_ARRAYS = "within", "ordered", "traces", "n_effective"

#: What tests need of the products for sizes, beside those between runs.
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
    _for_sizes: Products
    _has_whole_sizes: bool = False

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
        estimate, error = map(squared_distances, self._solved)
        return np.where(np.abs(error) < 1e-4, estimate, np.nan)

    @cached_property
    def centred(self) -> Array:
        """The centred patterns' products between runs, each in units of its standard error.

        It is for figures: noise alone stays near zero, whatever the design. An entry is NaN unless
        its two conditions occur in different runs.
        """
        return standardised_products(self._products)

    def score(self, hypothesis: Any) -> float:
        """Return the standard score that `compare` tests over subjects.

        Its mean is zero if the patterns have no structure. It is NaN if the design cannot test
        `hypothesis`, which is one value of the dict that `compare` takes.
        """
        question = Question.of({"": hypothesis}, None, None, self.conditions, Ranks())
        [evidence] = Evidence.each(question.terms(self._products.information).alone, self._products)
        return 0.0 if question.flat[0] else float(evidence.tested()[0])

    def save(self, file: str | os.PathLike[str]) -> None:
        """Write an ``.npz`` file at this very path, for `load`. It holds no time series."""
        products, sizes = self._products, self._for_sizes
        entries: dict[str, Any] = {name: getattr(products, name) for name in _ARRAYS} | {
            "products_version": _FORMAT_VERSION,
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
        if self._has_whole_sizes:
            entries |= {f"{name}_for_sizes": getattr(sizes, name) for name in _OF_SIZES}
        with whole_or_nothing(Path(file)) as draft:
            np.savez(draft, **entries)

    @classmethod
    def load(cls, file: str | os.PathLike[str]) -> Self:
        """Open what `save` wrote."""
        with open_archive(file) as archive:
            if archive.get("products_version") not in range(1, _FORMAT_VERSION + 1):
                raise ValueError(f"{file} is no CrossValidation, or is from a later release.")
            conditions, values = archive["conditions"], archive["information"]
            every = np.tile(np.arange(len(conditions)), (len(values), 1))
            information = Blocks(values, archive.get("present", every), len(conditions))
            amplitudes, for_sizes = archive.get("amplitudes", (None, None))
            within, ordered, traces, n_effective = map(archive.get, _ARRAYS)
            products = Products(information, within, ordered, traces, n_effective, amplitudes)
            sizes = replace(products, ordered=archive["for_sizes"][None] / 2, amplitudes=for_sizes)
            if is_whole := "traces_for_sizes" in archive:
                sizes = replace(sizes, **{name: archive[f"{name}_for_sizes"] for name in _OF_SIZES})
            counts = int(archive["n_runs"]), int(archive["gap"])
            return cls(conditions, *counts, products, archive["unweighted"], sizes, is_whole)

    def __repr__(self) -> str:
        return f"<CrossValidation of {len(self.conditions)} conditions>"

    @cached_property
    def _solved(self) -> tuple[Array, Array]:
        """Return the estimate, and the error of the same estimator for a known random moment."""
        known = np.random.default_rng(0).standard_normal(self._unweighted.shape)
        known, regression = known + known.T, MomentRegression(self._products.information)
        recovered = regression.solve(regression.expected(known))
        return regression.solve(self._unweighted), recovered - known


def crossvalidate(
    subject: SubjectData, n_nureg: int | None, response: ResponseSettings, name: str = ""
) -> tuple[CrossValidation, WhiteEffects]:
    """Summarise one region of one subject. Also return the effects that sizes are taken from."""
    regressors = timed(subject.data, subject.regressors, response, name)
    effects = RunEffects.of(subject.data, regressors, NoiseSettings.of(subject, n_nureg))
    check_all_have_noise(effects.noiseless)
    voxels = np.flatnonzero(effects.varying)
    for_tests, for_sizes = effects.whitened(voxels[None], n_nureg)
    products, sizes = for_tests.products(), for_sizes.products()
    facts = regressors.conditions, len(regressors.runs), effects.gap
    return CrossValidation(*facts, products, effects.unweighted(voxels), sizes, True), for_sizes
