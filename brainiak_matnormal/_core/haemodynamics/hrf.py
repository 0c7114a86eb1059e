"""Convolve events with nilearn's haemodynamic response function (HRF), at a run's volumes."""

from dataclasses import dataclass

import numpy as np

from ..checks import check_positive
from ..typing import Array

TIMING_COLUMNS = ["onset", "duration", "modulation"]

#: These are all in seconds.
SHORTEST_TR = 0.01
LONGEST_TR = 50
RESPONSE_LENGTH = 32
_NILEARN_LEAD = 24
_FINE_STEP = 0.1


@dataclass(frozen=True)
class Timing:
    """The acquisition `times` of a run's volumes, on the clock of the event onsets, and the TR.

    Both are in seconds. The TR of unevenly spaced volumes is their mean interval. Censored volumes
    leave gaps of a whole number of TRs.
    """

    times: Array
    tr: float

    @property
    def is_even(self) -> bool:
        return bool(np.allclose(np.diff(self.times), self.tr, rtol=1e-3))

    @property
    def duration(self) -> float:
        return float(self.times[-1] - self.times[0] + self.tr)


def check_tr(tr: float) -> float:
    """Refuse a repetition time that cannot be in seconds."""
    if not SHORTEST_TR <= check_positive(tr, "The TR") <= LONGEST_TR:
        raise ValueError(f"The TR must be in seconds, got {tr}.")
    return tr


def convolve(events: Array, timing: Timing, hrf_model: str) -> Array:
    """Return the response at each volume to `events`, whose columns are `TIMING_COLUMNS`."""
    if timing.is_even:
        return _on_even_times(events, timing.times, hrf_model, oversampling=50)
    steps = (timing.times - timing.times[0]) / timing.tr
    if np.allclose(steps, steps.round(), atol=1e-3):  # Evenly spaced, but for censored volumes.
        all_times = timing.times[0] + timing.tr * np.arange(round(steps[-1]) + 1)
        response = _on_even_times(events, all_times, hrf_model, oversampling=50)
        return response[steps.round().astype(int)]
    # Given uneven times, nilearn stretches the HRF by the ratio of the mean interval to the
    # shortest. So convolve on a fine, even grid, and interpolate.
    fine = np.arange(timing.times[0], timing.times[-1] + _FINE_STEP, _FINE_STEP)
    return np.interp(timing.times, fine, _on_even_times(events, fine, hrf_model, oversampling=5))


def _on_even_times(events: Array, times: Array, hrf_model: str, oversampling: int) -> Array:
    """Convolve with nilearn, including the response to events from before the first volume."""
    from nilearn.glm.first_level import compute_regressor

    onsets, durations, weights = events.T
    if not 0 <= times[0] <= LONGEST_TR:  # nilearn's grid assumes a run that starts near zero.
        onsets = onsets - times[0]
        times = times - times[0]
    lead = float(_NILEARN_LEAD)
    step = times[1] - times[0]
    if (onsets < times[0] - lead).any():  # Reach back as far as a response lasts.
        lead += step * np.ceil((RESPONSE_LENGTH - lead) / step)
        too_early = np.maximum(times[0] - lead - onsets, 0)
        weights = weights * (too_early <= durations)
        onsets = np.maximum(onsets, times[0] - lead)
        durations = np.maximum(durations - too_early, 0)
    response, _ = compute_regressor(
        (onsets, durations, weights), hrf_model, times, oversampling=oversampling, min_onset=-lead
    )
    return response[:, 0]


def canonical_hrf(times: Array) -> Array:
    """Return SPM's canonical double-gamma HRF at `times` in seconds, scaled to a peak of one."""
    from scipy.stats import gamma

    def response(seconds: Array | float) -> Array:
        return gamma.pdf(seconds, 6) - gamma.pdf(seconds, 16) / 6

    return response(times) / response(5.0)
