"""Running an analysis in every region, and reporting the regions that cannot be fitted."""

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
    """Named arrays with a row for each region, and why some regions are NaN."""

    values: dict[str, Array]
    problems: dict[int, str]


@dataclass(frozen=True)
class Mapper:
    """Runs a task in every region, with the validated data and settings of one call."""

    subject: SubjectData
    regions: list[Array]
    n_nureg: int | None
    response: ResponseSettings
    workers: Workers

    def timed_regressors(self) -> Regressors:
        """Return the regressors with the HRF that is estimated from the whole brain."""
        regressors = self.subject.regressors
        response = timed(self.subject.data, regressors, self.response, needs_noise=False).response
        return regressors.under(self.workers.ranks.agree(response))

    def map(
        self,
        activity: str,
        task: Callable[[RegionStack], Any],
        brain: LeastSquares | RunEffects | WhiteData,
        shapes: Mapping[str, tuple[int, ...]],
        settings: Any,
        is_light: bool = False,
    ) -> RegionValues:
        """Run `task` on every stack of regions, and warn once of those that cannot be fitted.

        Parameters
        ----------
        activity : str
            The label of the progress bar.
        brain : LeastSquares, RunEffects or WhiteData
            The first-level results of all voxels.
        shapes : dict of str to tuple
            The shape of each of one region's results.
        settings
            Everything else that the results depend on, to identify a checkpoint.
        is_light : bool
            Whether the task makes no copy of its regions' time series, so stacks can be larger.
        """
        data = self.subject.data
        regressors = brain.regressors
        n_regions = len(self.regions)
        per_voxel = 1 if is_light else len(data)
        stacks, problems = stack_regions(self.regions, brain.varying, brain.noiseless, per_voxel)
        n_values = n_regions * sum(math.prod(shape) for shape in shapes.values())
        with self.workers.ranks.together():
            check_memory(8.0 * n_values, f"{activity} ({n_regions:,} regions)", "use fewer regions")
        local_stacks = dict(list(enumerate(stacks))[self.workers.ranks.local_slice])
        finished = self.workers.map_regions(
            activity,
            lambda _, stack: task(stack),
            [local_stacks],
            settings=(self._inputs(regressors), shapes, settings),
            sizes=[len(stack.places) for stack in stacks],
        )
        results = {
            name: np.full(
                (n_regions, *shape), np.nan, np.float32 if name == "statistics" else float
            )
            for name, shape in shapes.items()
        }
        for index, result in finished:
            for name, values in result.items():
                results[name][stacks[index].places] = values
        problems = dict(sorted(problems.items()))
        _report(problems, n_regions)
        return RegionValues(results, problems)

    def map_each(
        self, activity: str, task: Callable[[int, Array], Any], regressors: Regressors
    ) -> list[Result | None]:
        """Run `task` on each region's voxels. A result that states a `problem` becomes None."""
        n_regions = len(self.regions)
        problems = {i: "It has no voxels." for i in range(n_regions) if not self.regions[i].size}
        usable = [(i, voxels) for i, voxels in enumerate(self.regions) if i not in problems]
        local_regions = dict(usable[self.workers.ranks.local_slice])
        sizes = [int(place not in problems) for place in range(n_regions)]
        settings = self._inputs(regressors)
        results = dict(self.workers.map_regions(activity, task, [local_regions], settings, sizes))
        for place, result in results.items():
            if "problem" in result:
                problems[place] = str(result["problem"])
        _report(dict(sorted(problems.items())), n_regions)
        return [None if place in problems else results[place] for place in range(n_regions)]

    def _inputs(self, regressors: Regressors) -> tuple[Any, ...]:
        """Return all that a checkpoint depends on, apart from its task's own settings."""
        release = version("brainiak_matnormal"), FORMAT_VERSION
        return release, self.subject.data, regressors.design, regressors.nuisance, self.n_nureg


def _report(problems: dict[int, str], n_regions: int) -> None:
    """Warn of the regions that could not be fitted, or raise an error if that is all of them."""
    if not problems:
        return
    place, problem = next(iter(problems.items()))
    first_problem = f"Region {place}: {problem}"
    if len(problems) == n_regions:
        raise ValueError(f"No region could be fitted. {first_problem}")
    warn(
        f"{len(problems)} of {n_regions} regions could not be fitted, and are NaN. {first_problem}"
    )
