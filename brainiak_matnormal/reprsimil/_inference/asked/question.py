"""The arguments of `compare` that say what is asked: hypotheses, controls, pairs and metric."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ...._core.checks import naming
from ...._core.mpi import Ranks
from ...._core.typing import Array
from ..._first_level.blocks import Blocks
from ..score.terms import Terms
from .condition_names import as_text, for_conditions
from .hypothesis import is_flat, second_moments, square_with_names

AMPLITUDE = "amplitude"


@dataclass(frozen=True)
class HypothesisSet:
    """Second moments as they were given, in the order of the conditions. NaN leaves a pair out.

    Attributes
    ----------
    hypotheses : dict of name to ndarray of shape (n_components, n_conditions, n_conditions)
    controls : ndarray of shape (n_structures, n_conditions, n_conditions)
    left_out : ndarray of bool, shape (n_conditions, n_conditions)
    has_amplitude : bool
        Whether the region's mean response is a control.
    control_names : list
    metric : str
        That of the tests.
    """

    hypotheses: dict[Any, Array]
    controls: Array
    left_out: Array
    has_amplitude: bool
    control_names: list[Any]
    metric: str = "mahalanobis"

    @classmethod
    def of(
        cls,
        hypotheses: Any,
        control: Any,
        pairs: Any,
        conditions: Array,
        ranks: Ranks,
        metric: Any = "mahalanobis",
    ) -> Self:
        """Check the arguments, and that all ranks were given the same."""
        with ranks.together():
            own = cls._checked(hypotheses, control, pairs, conditions)
            own = replace(own, metric=check_metric(metric))
        arrays = {f"hypothesis {name!r}": one for name, one in own.hypotheses.items()}
        arrays |= (
            {"control": own.controls, "pairs": 1.0 * own.left_out} if not ranks.is_alone else {}
        )
        shapes = [(name, one.shape) for name, one in arrays.items()]
        ranks.check_same(hypotheses=shapes, control=own.has_amplitude, metric=metric)
        agreed = ranks.agree(arrays)
        with ranks.together():
            for name, one in ({} if ranks.is_alone else arrays).items():
                tolerance = 1e-6 * np.nanmax(np.abs(one), initial=0)
                if not np.allclose(one, agreed[name], 0, tolerance, equal_nan=True):
                    raise ValueError(f"The ranks differ in {name}.")
        return ranks.agree(own)

    @classmethod
    def _checked(cls, hypotheses: Any, control: Any, pairs: Any, conditions: Array) -> Self:
        if not isinstance(hypotheses, Mapping) or not hypotheses:
            raise ValueError(
                "hypotheses must be a dict from names to hypotheses, with at least one."
            )
        given = (
            {control: control} if isinstance(control, str) else {} if control is None else control
        )
        if not isinstance(given, Mapping):
            raise ValueError(f"control must be a dict like hypotheses, or {AMPLITUDE!r}.")
        if words := {x for x in given.values() if isinstance(x, str)} - {AMPLITUDE}:
            raise ValueError(f"The only control that is a word is {AMPLITUDE!r}, got {words}.")
        structures = {name: x for name, x in given.items() if not isinstance(x, str)}
        controls = _moments(structures, "Control", conditions).values()
        return cls(
            _moments(hypotheses, "Hypothesis", conditions),
            np.concatenate([np.empty((0, len(conditions), len(conditions))), *controls]),
            _left_out(pairs, conditions),
            len(structures) < len(given),
            list(given),
        )

    @property
    def flat(self) -> Array:
        """Whether each hypothesis says no more than that patterns are independent."""
        return np.array(list(map(is_flat, self.hypotheses.values())))

    @property
    def other_metric(self) -> str:
        return "euclidean" if self.metric == "mahalanobis" else "mahalanobis"

    def among(self, places: Array) -> Self:
        """Return the question for some of the conditions."""
        if np.array_equal(places, np.arange(len(self.left_out))):
            return self
        own = (..., places[:, None], places)
        hypotheses = {name: one[own] for name, one in self.hypotheses.items()}
        return replace(
            self, hypotheses=hypotheses, controls=self.controls[own], left_out=self.left_out[own]
        )

    def terms(self, information: Blocks) -> Terms:
        return Terms(information, list(self.hypotheses.values()), self.controls, self.left_out)


def check_metric(metric: Any) -> str:
    if not isinstance(metric, str) or metric not in ("mahalanobis", "euclidean"):
        raise ValueError(f"metric must be 'mahalanobis' or 'euclidean', got {metric!r}.")
    return metric


def _moments(given: Mapping[Any, Any], kind: str, conditions: Array) -> dict[Any, Array]:
    moments = {}
    for name, hypothesis in given.items():
        with naming(f"{kind} {name!r}"):
            moments[name] = second_moments(hypothesis, conditions)
    return moments


def _left_out(pairs: Any, conditions: Array) -> Array:
    if pairs is None:
        return np.zeros((len(conditions), len(conditions)), bool)
    if not np.isin(np.asarray(pairs), (0, 1)).all():
        raise ValueError("pairs must be a boolean matrix, which is True for the pairs that count.")
    with naming("pairs"):
        matrix, names = square_with_names(
            pairs.astype(float) if hasattr(pairs, "iloc") else np.asarray(pairs, float), "It"
        )
        counts = for_conditions(matrix, names, as_text(conditions)) > 0
    if not np.triu(counts, 1).any():
        raise ValueError("pairs leaves out every pair. It is True for those that count.")
    return ~counts & ~np.eye(len(counts), dtype=bool)  # A distance needs its two variances.
