"""Tables with a row for each pair."""

from collections.abc import Sequence
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from ...._core.statistics.corrections import holm
from ...._core.typing import Array
from ..._first_level.run_patterns import RunPatterns
from .crossnobis import DistanceTests, set_test
from .sets import places_of

if TYPE_CHECKING:
    from pandas import DataFrame


def pair_index(names: Sequence[Any]) -> Any:
    import pandas as pd

    first, second = np.triu_indices(len(names), 1)
    levels = pd.Index(list(names), tupleize_cols=False)
    return pd.MultiIndex.from_arrays([levels[first], levels[second]], names=["first", "second"])


def distance_table(tests: DistanceTests, index: Any) -> "DataFrame":
    """Return `tests` of one region or of one pair, with Holm's correction over the rows."""
    import pandas as pd

    columns = {name: np.ravel(values) for name, values in tests._asdict().items()}
    return pd.DataFrame(columns | {"corrected_pvalue": holm(columns["pvalue"])}, index)


def set_tests(runs: RunPatterns, sets: dict[Any, list[str]], conditions: Array) -> DistanceTests:
    """Test every two `sets`. One that has none of these `conditions` gives NaN."""
    places = [places_of(members, conditions) for members in sets.values()]
    lacking = np.full((4, len(runs.patterns), 1), np.nan)
    each = [
        np.array(set_test(runs, first, second)) if first.size and second.size else lacking
        for first, second in combinations(places, 2)
    ]
    return DistanceTests(*np.concatenate(each, axis=2))
