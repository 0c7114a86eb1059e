"""Cognitive models: the likelihood of a trial's behaviour, given that trial's parameters."""

import abc

import numpy as np

from .._core.checks import check_count, check_positive
from .._core.typing import Array, Tensor
from . import ops
from ._holder import ParameterHolder
from .parameters import Correlation, Positive

__all__ = ["CognitiveModel", "DriftDiffusion", "GaussianBehaviour", "LogisticChoice"]


class CognitiveModel(ParameterHolder, abc.ABC):
    """What `MNSimultaneous` needs to know about behaviour.

    A subclass writes `start` and `logp`. A `Parameter` that it assigns to an attribute is common
    to all trials, and is learned too; as in a covariance, reading the attribute gives its value.
    Trial parameters are Gaussian, so let `logp` transform those that are constrained.

    Attributes
    ----------
    prior_sd : float or None
        The standard deviation of a Gaussian prior on how much one neural factor moves a trial
        parameter. Set it where the likelihood could otherwise rise for ever, as for choices.
    """

    prior_sd: float | None = None

    @abc.abstractmethod
    def start(self, behaviour: Array) -> Array:
        """Check `behaviour`, (n_trials, n_measures), and guess each trial's parameters.

        The guess has shape (n_trials, n_parameters); it may be crude, but must vary by trial.
        """

    @abc.abstractmethod
    def logp(self, behaviour: Tensor, parameters: Tensor) -> Tensor:
        """Return the log-likelihood of each row, written with TensorFlow or `ops`.

        `behaviour` has shape (n, n_measures), `parameters` (n, n_parameters), the result (n,).
        """


class GaussianBehaviour(CognitiveModel):
    """Each measure is a trial parameter plus Gaussian noise.

    Parameters
    ----------
    noise_sd : float, optional
        By default it is learned for each measure.

    Attributes
    ----------
    noise : float or ndarray of shape (n_measures,)
        The standard deviation, given or learned.
    """

    def __init__(self, noise_sd: float | None = None) -> None:
        self.noise_sd = noise_sd

    def start(self, behaviour: Array) -> Array:
        if self.noise_sd is None:
            self.noise: Tensor = Positive(behaviour.std(axis=0) / 2, name="The spread of behaviour")
        else:
            self.noise = Positive(check_positive(self.noise_sd, "noise_sd"), fixed=True)
        return behaviour

    def logp(self, behaviour: Tensor, parameters: Tensor) -> Tensor:
        errors = (behaviour - parameters) / self.noise
        return ops.sum(-0.5 * errors**2 - ops.log(np.sqrt(2 * np.pi) * self.noise), axis=1)


class LogisticChoice(CognitiveModel):
    """A choice among options 0, 1, ...; the parameters are log odds against option 0.

    Parameters
    ----------
    n_options : int, default 2
    """

    prior_sd = 1.0

    def __init__(self, n_options: int = 2) -> None:
        self.n_options = n_options

    def start(self, behaviour: Array) -> Array:
        options = np.arange(check_count(self.n_options, "n_options", 2))
        if behaviour.shape[1] != 1 or not np.isin(behaviour, options).all():
            raise ValueError(f"behaviour must be one column of choices among {options.tolist()}.")
        chosen = 2.0 * (behaviour == options)
        return chosen[:, 1:] - chosen[:, :1]

    def logp(self, behaviour: Tensor, parameters: Tensor) -> Tensor:
        logits = ops.concatenate([0 * parameters[:, :1], parameters], axis=1)
        is_chosen = ops.maximum(1 - (behaviour - np.arange(self.n_options, dtype=float)) ** 2, 0.0)
        return ops.sum(is_chosen * logits, axis=1) - ops.logsumexp(logits, axis=1)


class DriftDiffusion(CognitiveModel):
    """Evidence with unit noise drifts to the upper bound, choice 1, or to the lower, choice 0.

    `behaviour` has two columns: the choice, and the response time in seconds. The trial
    parameters are the drift and, if it varies, the logarithm of the distance between the bounds.

    Parameters
    ----------
    boundary_varies : bool, default False

    Attributes
    ----------
    boundary : float
        The distance between the bounds, unless it varies.
    bias : float
        The starting point, from -1 at the lower bound to 1 at the upper.
    fastest : float
        The fastest response of the training data, in seconds.
    """

    prior_sd = 1.0

    def __init__(self, boundary_varies: bool = False) -> None:
        self.boundary_varies = boundary_varies

    @property
    def non_decision_time(self) -> Tensor:
        """Seconds that are not spent deciding; always below the fastest response."""
        return self.fastest * (1 + self._delay) / 2

    def start(self, behaviour: Array) -> Array:
        if behaviour.shape[1] != 2 or not np.isin(behaviour[:, 0], (0, 1)).all():
            raise ValueError(
                "behaviour must have two columns: choices, 0 or 1, and response times."
            )
        choices, times = behaviour.T
        if times.min() <= 0 or np.median(times) > 50:
            raise ValueError("Response times must be positive and in seconds.")
        self.fastest = float(times.min())
        self._delay: Tensor = Correlation(0.5)
        self.bias: Tensor = Correlation(0.0)
        deciding = times - self.non_decision_time
        boundary = 2 * np.sqrt(deciding.mean())
        self.boundary: Tensor = Positive(boundary, fixed=self.boundary_varies)
        drift = (choices - 0.5) * boundary / (deciding + deciding.mean())
        log_boundary = np.log(boundary) + 0.25 * np.log(deciding / deciding.mean())
        return np.column_stack([drift, log_boundary][: 1 + self.boundary_varies])

    def logp(self, behaviour: Tensor, parameters: Tensor) -> Tensor:
        # Reaching the upper bound is reaching the lower one in the mirrored process.
        mirror = 1 - 2 * behaviour[:, 0]
        time = behaviour[:, 1] - self.non_decision_time
        drift = mirror * parameters[:, 0]
        origin = (1 + mirror * self.bias) / 2
        boundary = ops.exp(parameters[:, 1]) if self.boundary_varies else self.boundary
        tilt = -drift * boundary * origin - drift**2 * time / 2
        return tilt - 2 * ops.log(boundary) + _log_first_passage(time / boundary**2, origin)


def _log_first_passage(time: Tensor, origin: Tensor) -> Tensor:
    """Return the log density of hitting 0 before 1 without drift (Navarro and Fuss, 2009).

    One series converges at short times and the other at long ones. Each has its leading
    exponential taken out, and is held within its range so that its gradient stays finite.
    """
    short = -ops.maximum(-time, -0.5)[:, None]
    long = ops.maximum(time, 0.5)[:, None]
    start = origin[:, None]
    orders = np.arange(1.0, 6)
    images = start + 2 * np.arange(-3.0, 4)
    by_images = ops.sum(images * ops.exp((start**2 - images**2) / (2 * short)), axis=1)
    decay = ops.exp((1 - orders**2) * np.pi**2 * long / 2)
    modes = orders * ops.sin(np.pi * orders * start) * decay
    short = short[:, 0]
    long = long[:, 0]
    early = ops.log(by_images) - origin**2 / (2 * short) - 0.5 * ops.log(2 * np.pi * short**3)
    late = ops.log(np.pi * ops.sum(modes, axis=1)) - np.pi**2 * long / 2
    return ops.where(time < 0.5, early, late)
