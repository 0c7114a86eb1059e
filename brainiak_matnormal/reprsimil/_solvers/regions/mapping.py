"""From checked data and a list of regions to a result for each, or the reason for its absence."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np

from ...._core.tasks import Workers
from ...._core.typing import Array
from ...._core.warn import warn
from ..._data.regions import Stack, stack_regions
from ..._data.regressors import Regressors
from ..._data.subject import SubjectData
from ..._first_level.delay import delay_of
from ..._first_level.effects import RunEffects
from ..._first_level.noise import WhiteData
from .brain import Brain
from .fit import LARGEST_STACKED


class Maps(NamedTuple):
    """Each named result by region, and why some regions are NaN."""

    values: dict[str, Array]
    problems: dict[int, str]


@dataclass(frozen=True)
class Mapper:
    """One call's checked data and settings."""

    subject: SubjectData
    regions: list[Array]
    n_nureg: int | None
    lag: float | None
    workers: Workers

    def delayed_regressors(self) -> Regressors:
        """Return the regressors under the whole brain's delay."""
        lag = delay_of(self.subject.data, self.subject.regressors, self.lag)
        return self.subject.regressors.delayed(self.workers.ranks.agree(lag))

    def map(
        self,
        activity: str,
        task: Callable[[Stack], Any],
        brain: Brain | RunEffects | WhiteData,
        shapes: dict[str, tuple[int, ...]],
        settings: Any,
    ) -> Maps:
        """Run `task` on every stack; one warning counts the regions that cannot be fitted.

        `shapes` are those of one region's results, and `settings` all else that they depend on.
        """
        data, regressors, count = self.subject.data, brain.regressors, len(self.regions)
        limits = len(data), LARGEST_STACKED
        stacks, problems = stack_regions(self.regions, brain.varying, brain.noiseless, *limits)
        known = regressors.design, regressors.nuisance, [stack.voxels for stack in stacks]
        inputs = version("brainiak_matnormal"), data, *known, self.n_nureg, settings
        sizes = [len(stack.places) for stack in stacks]
        finished = self.workers.run(activity, lambda i: task(stacks[i]), sizes, inputs)
        results = {name: np.full((count, *shape), np.nan) for name, shape in shapes.items()}
        for index, result in finished:
            stack = stacks[index]
            if "problem" in result:
                problems[int(stack.places[0])] = str(result.pop("problem")[0])
            for name, values in result.items():
                results[name][stack.places] = values
        _report(problems := dict(sorted(problems.items())), count)
        return Maps(results, problems)


def _report(problems: dict[int, str], count: int) -> None:
    if not problems:
        return
    first = "Region {}: {}".format(*next(iter(problems.items())))
    if len(problems) == count:
        raise ValueError(f"No region could be fitted. {first}")
    warn(f"{len(problems)} of {count} regions could not be fitted, and are NaN. {first}")
