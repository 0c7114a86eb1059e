"""MNRSA inside BrainIAK's Searchlight, which needs MPI and forks, so has a process of its own."""

import numpy as np
from brainiak.searchlight.searchlight import Searchlight

from brainiak_matnormal.reprsimil import MNRSA


def similarity(subjects, mask, _radius, design):
    return MNRSA().fit(subjects[0][mask].T, design).C_[0, 1]


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    design = rng.normal(size=(50, 2))
    data = rng.normal(size=(4, 3, 3, 1)) * design.sum(axis=1) + rng.normal(size=(4, 3, 3, 50))
    searchlight = Searchlight(sl_rad=1)
    searchlight.distribute([data], np.ones((4, 3, 3), dtype=bool))
    searchlight.broadcast(design)
    result = searchlight.run_searchlight(similarity, pool_size=2)
    assert min(result[1:3, 1, 1]) > 0.9
    print("done")
