"""Tables of distances and their tests, with a row for each pair."""

from collections.abc import Sequence
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from ...._core.statistics.corrections import holm
from ...._core.typing import Array
from ..._first_level.run_patterns import RunPatterns
from .crossnobis import DistanceTests, set_test
from .sets import indices_of

if TYPE_CHECKING:
    from pandas import DataFrame


def pair_index(names: Sequence[Any]) -> Any:
    """Return a MultiIndex of all pairs of `names`, in the order of `numpy.triu_indices`."""
    import pandas as pd

    first, second = np.triu_indices(len(names), 1)
    levels = pd.Index(list(names), tupleize_cols=False)
    return pd.MultiIndex.from_arrays([levels[first], levels[second]], names=["first", "second"])


def distance_table(tests: DistanceTests, index: Any) -> "DataFrame":
    """Tabulate the pairs of one region, or the regions of one pair, Holm-corrected over rows."""
    import pandas as pd

    columns = {name: np.ravel(values) for name, values in tests._asdict().items()}
    return pd.DataFrame(columns | {"corrected_pvalue": holm(columns["pvalue"])}, index)


def set_tests(runs: RunPatterns, sets: dict[Any, list[str]], conditions: Array) -> DistanceTests:
    """Test each pair of `sets`. The test is NaN if a set has none of the `conditions`."""
    set_indices = [indices_of(members, conditions) for members in sets.values()]
    no_test = np.full((len(DistanceTests._fields), len(runs.patterns), 1), np.nan)
    tests = [
        np.array(set_test(runs, first, second)) if first.size and second.size else no_test
        for first, second in combinations(set_indices, 2)
    ]
    return DistanceTests._make(np.concatenate(tests, axis=2))
