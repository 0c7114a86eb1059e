"""From checked data and a list of regions to a result for each, or the reason for its absence."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np

from ..._core.memory import check_memory
from ..._core.storage.saving import FORMAT_VERSION
from ..._core.tasks import Result, Workers
from ..._core.typing import Array
from ..._core.warn import warn
from .._data.regions import RegionStack, stack_regions
from .._data.regressors import Regressors
from .._data.subject import SubjectData
from .._first_level.effects import RunEffects
from .._first_level.noise import WhiteData
from .._first_level.timing import ResponseSettings, timed
from .least_squares import LeastSquares


class RegionValues(NamedTuple):
    """Each named result by region, and why some regions are NaN."""

    values: dict[str, Array]
    problems: dict[int, str]


@dataclass(frozen=True)
class Mapper:
    """One call's checked data and settings."""

    subject: SubjectData
    regions: list[Array]
    n_nureg: int | None
    response: ResponseSettings
    workers: Workers

    def timed_regressors(self) -> Regressors:
        """Return the regressors under the whole brain's response."""
        given = self.subject.regressors
        response = timed(self.subject.data, given, self.response, needs_noise=False).response
        return given.under(self.workers.ranks.agree(response))

    def map(
        self,
        activity: str,
        task: Callable[[RegionStack], Any],
        brain: LeastSquares | RunEffects | WhiteData,
        shapes: Mapping[str, tuple[int, ...]],
        settings: Any,
        is_light: bool = False,
    ) -> RegionValues:
        """Run `task` on every stack; one warning counts the regions that cannot be fitted.

        `shapes` are those of one region's results, and `settings` all else that they depend on. A
        task that `is_light` holds no copy of its regions' time series, and gets larger stacks.
        """
        data = self.subject.data
        regressors = brain.regressors
        count = len(self.regions)
        per_voxel = 1 if is_light else len(data)
        stacks, problems = stack_regions(self.regions, brain.varying, brain.noiseless, per_voxel)
        n_values = count * sum(math.prod(shape) for shape in shapes.values())
        with self.workers.ranks.together():
            check_memory(8.0 * n_values, f"{activity} ({count:,} regions)", "use fewer regions")
        local = dict(list(enumerate(stacks))[self.workers.ranks.local_slice])
        finished = self.workers.map_regions(
            activity,
            lambda _, stack: task(stack),
            [local],
            settings=(self._inputs(regressors), shapes, settings),
            sizes=[len(stack.places) for stack in stacks],
        )
        results = {
            name: np.full((count, *shape), np.nan, np.float32 if name == "statistics" else float)
            for name, shape in shapes.items()
        }
        for index, result in finished:
            for name, values in result.items():
                results[name][stacks[index].places] = values
        _report(problems := dict(sorted(problems.items())), count)
        return RegionValues(results, problems)

    def map_each(
        self, activity: str, task: Callable[[int, Array], Any], regressors: Regressors
    ) -> list[Result | None]:
        """Run `task` on each region's voxels. A result that states a `problem` becomes None."""
        count = len(self.regions)
        problems = {i: "It has no voxels." for i in range(count) if not self.regions[i].size}
        usable = [(i, voxels) for i, voxels in enumerate(self.regions) if i not in problems]
        local = dict(usable[self.workers.ranks.local_slice])
        sizes = [int(place not in problems) for place in range(count)]
        settings = self._inputs(regressors)
        results = dict(self.workers.map_regions(activity, task, [local], settings, sizes))
        problems |= {i: str(own["problem"]) for i, own in results.items() if "problem" in own}
        _report(dict(sorted(problems.items())), count)
        return [None if place in problems else results[place] for place in range(count)]

    def _inputs(self, regressors: Regressors) -> tuple[Any, ...]:
        """Return all that a checkpoint depends on, apart from its task's own settings."""
        release = version("brainiak_matnormal"), FORMAT_VERSION
        return release, self.subject.data, regressors.design, regressors.nuisance, self.n_nureg


def _report(problems: dict[int, str], count: int) -> None:
    if not problems:
        return
    first = "Region {}: {}".format(*next(iter(problems.items())))
    if len(problems) == count:
        raise ValueError(f"No region could be fitted. {first}")
    warn(f"{len(problems)} of {count} regions could not be fitted, and are NaN. {first}")
