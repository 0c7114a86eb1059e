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
    """The checked hypotheses, controls, pairs and metric of one comparison.

    All matrices are uncentred second moments in the order of the data's conditions. A NaN leaves
    that pair of conditions out.

    Attributes
    ----------
    hypotheses : dict of name to ndarray of shape (n_components, n_conditions, n_conditions)
    controls : ndarray of shape (n_structures, n_conditions, n_conditions)
    left_out : ndarray of bool, shape (n_conditions, n_conditions)
        The pairs that the argument `pairs` excludes.
    has_amplitude : bool
        Whether the region's mean response is a control.
    control_names : list
    metric : str
        The metric of the tests.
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
        """Check the arguments, and that all MPI ranks were given the same ones."""
        with ranks.together():
            question = cls._checked(hypotheses, control, pairs, conditions)
            question = replace(question, metric=check_metric(metric))
        arrays = {f"hypothesis {name!r}": moments for name, moments in question.hypotheses.items()}
        if not ranks.is_alone:
            arrays["control"] = question.controls
            arrays["pairs"] = question.left_out.astype(float)
        shapes = [(name, array.shape) for name, array in arrays.items()]
        ranks.check_same(hypotheses=shapes, control=question.has_amplitude, metric=metric)
        agreed = ranks.agree(arrays)
        with ranks.together():
            if not ranks.is_alone:
                _check_same_arrays(arrays, agreed)
        return ranks.agree(question)

    @classmethod
    def _checked(cls, hypotheses: Any, control: Any, pairs: Any, conditions: Array) -> Self:
        if not isinstance(hypotheses, Mapping) or not hypotheses:
            raise ValueError(
                "hypotheses must be a dict from names to hypotheses, with at least one entry."
            )
        controls = _controls_by_name(control)
        models = {name: model for name, model in controls.items() if not isinstance(model, str)}
        control_moments = _moments(models, "Control", conditions).values()
        no_controls = np.empty((0, len(conditions), len(conditions)))
        return cls(
            hypotheses=_moments(hypotheses, "Hypothesis", conditions),
            controls=np.concatenate([no_controls, *control_moments]),
            left_out=_left_out(pairs, conditions),
            has_amplitude=len(models) < len(controls),
            control_names=list(controls),
        )

    @property
    def flat(self) -> Array:
        """Whether each hypothesis predicts only independent patterns, as the null model does."""
        return np.array(list(map(is_flat, self.hypotheses.values())))

    @property
    def other_metric(self) -> str:
        return "euclidean" if self.metric == "mahalanobis" else "mahalanobis"

    def among(self, indices: Array) -> Self:
        """Return the same question, restricted to the conditions at `indices`."""
        if np.array_equal(indices, np.arange(len(self.left_out))):
            return self
        block = (..., indices[:, None], indices)
        return replace(
            self,
            hypotheses={name: moments[block] for name, moments in self.hypotheses.items()},
            controls=self.controls[block],
            left_out=self.left_out[block],
        )

    def terms(self, information: Blocks) -> Terms:
        """Return the regression terms for a design whose runs have this `information`."""
        return Terms(information, list(self.hypotheses.values()), self.controls, self.left_out)


def check_metric(metric: Any) -> str:
    if not isinstance(metric, str) or metric not in ("mahalanobis", "euclidean"):
        raise ValueError(f"metric must be 'mahalanobis' or 'euclidean', got {metric!r}.")
    return metric


def _check_same_arrays(local: dict[str, Array], agreed: dict[str, Array]) -> None:
    """Raise an error if this MPI rank's arrays differ from those that all ranks agreed on."""
    for name, array in local.items():
        tolerance = 1e-6 * np.nanmax(np.abs(array), initial=0)
        if not np.allclose(array, agreed[name], rtol=0, atol=tolerance, equal_nan=True):
            raise ValueError(f"The MPI ranks differ in {name}. Pass the same values on every rank.")


def _controls_by_name(control: Any) -> Mapping[Any, Any]:
    """Return the argument `control` as a mapping, whose values are hypotheses or `AMPLITUDE`."""
    if control is None:
        return {}
    controls = {control: control} if isinstance(control, str) else control
    if not isinstance(controls, Mapping):
        raise ValueError(f"control must be a dict from names to hypotheses, or {AMPLITUDE!r}.")
    unknown = {model for model in controls.values() if isinstance(model, str)} - {AMPLITUDE}
    if unknown:
        raise ValueError(
            f"The only control that can be given as a string is {AMPLITUDE!r}, got {unknown}. Give "
            "any other control as a matrix or a Hypothesis, in a dict."
        )
    return controls


def _moments(models: Mapping[Any, Any], kind: str, conditions: Array) -> dict[Any, Array]:
    """Return each model's second moments. `kind` names it in errors: "Hypothesis" or "Control"."""
    moments = {}
    for name, model in models.items():
        with naming(f"{kind} {name!r}"):
            moments[name] = second_moments(model, conditions)
    return moments


def _left_out(pairs: Any, conditions: Array) -> Array:
    """Return the mask of the pairs of conditions that the argument `pairs` excludes."""
    if pairs is None:
        return np.zeros((len(conditions), len(conditions)), bool)
    if not np.isin(np.asarray(pairs), (0, 1)).all():
        raise ValueError(
            "pairs must be a boolean matrix, which is True for the pairs of conditions to include."
        )
    with naming("pairs"):
        table = pairs.astype(float) if hasattr(pairs, "iloc") else np.asarray(pairs, float)
        matrix, names = square_with_names(table, "It")
        is_included = for_conditions(matrix, names, as_text(conditions)) > 0
    if not np.triu(is_included, 1).any():
        raise ValueError(
            "pairs leaves out every pair of conditions. Set it to True for the pairs to include."
        )
    # The diagonal is always included, because a distance needs both conditions' variances.
    return ~is_included & ~np.eye(len(is_included), dtype=bool)
