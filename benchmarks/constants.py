"""What halving and doubling each constant of MN-RSA does, in a copy of the package's source."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from itertools import product
from pathlib import Path

import numpy as np
from scipy.stats import gmean

import brainiak_matnormal
from brainiak_matnormal.metrics import correlation_rmse
from brainiak_matnormal.reprsimil import MNRSA, PatternRSA

from . import inexact, shapes
from .awkward import draw_subject, glm_patterns
from .common import row, run_parts
from .rsa_cells import CELLS

#: Each measure's constants, by the module of `reprsimil` that holds them.
CONSTANTS = {
    "errors": {
        "_first_level/noise": ["_N_KNOTS", "_STOP_BAND"],
        "_first_level/components": ["_MOST_COMPONENTS"],
        "_first_level/timing": ["_RANGE", "_N_SHIFTS", "_CLEAR", "_SHAPE_SD"],
        "_fit/decomposition": ["_MOST_NOISE"],
        "_fit/likelihood": ["_LOG_GAIN_SD", "_RESPONDING"],
        "_fit/maximise": ["_PRIOR_DOF"],
    },
    "scores": {
        "_first_level/effects": ["_COMMON_VARIANCE", "_GAP", "_RIDGE"],
        "_first_level/null_effects": ["_COUNT", "_MOST_HELD_OUT"],
    },
    "pattern_scores": {"_first_level/effects": ["_RIDGE_WITHOUT_RESIDUALS"]},
    "widths": {"_inference/interval": ["_NEIGHBOURS", "_MOST_EXCESS", "_LEAST_SLOPE"]},
}


def errors(data_dir: Path) -> list[float]:
    found = []
    cells = product(inexact.NOISES, ("early", "combined"), inexact.SNRS)
    for seed, (source, response, snr) in enumerate(cells):
        sim = inexact.draw(data_dir, source, snr, seed, **inexact.RESPONSES[response])
        found.append(inexact.own_error(MNRSA().fit(*inexact.arrays_of(sim)).U_, sim))
    for seed, case in enumerate(product(inexact.NOISES, ("narrow", "wide"), (0.15, 0.5))):
        sim, given = shapes.draw(data_dir, *case, seed)
        found.append(inexact.own_error(MNRSA().fit(sim.data, given).U_, sim))
    for seed, cell in enumerate(one for one in CELLS if one.n_voxels <= 2500):
        sim = cell.draw(data_dir, seed)
        found.append(correlation_rmse(MNRSA().fit(*inexact.arrays_of(sim)).C_, sim.C))
    return found


def scores(_: Path) -> list[float]:
    """Return the mean standard score of a true hypothesis, by design and number of runs."""

    def score(design: str, n_runs: int, seed: int) -> float:
        arrays, moment = draw_subject(design, seed, snr=0.3, share=0.5, n_runs=n_runs)
        return MNRSA().crossvalidate(*arrays).score(moment)

    cases = product(("shuffled", "miniblocks", "cycle"), (1, 4))
    return [np.mean([score(*case, seed) for seed in range(10)]) for case in cases]


def pattern_scores(_: Path) -> list[float]:
    """Return the same from one least-squares pattern for each condition and run."""

    def score(design: str, seed: int) -> float:
        arrays, moment = draw_subject(design, seed, snr=0.3, share=0.5)
        return PatternRSA().crossvalidate(*glm_patterns(*arrays)).score(moment)

    designs = "shuffled", "miniblocks", "cycle"
    return [np.mean([score(design, seed) for seed in range(10)]) for design in designs]


def widths(data_dir: Path) -> list[float]:
    found = []
    for seed, (source, snr) in enumerate(product(inexact.NOISES, inexact.SNRS)):
        arrays = inexact.arrays_of(inexact.draw(data_dir, source, snr, seed))
        model = MNRSA(lag=0, random_state=0).fit(*arrays)
        found.append(-np.subtract(*model.similarity_interval(*arrays, n_resamples=6)).mean())
    return found


def effects(data_dir: Path) -> None:
    row("constant", "measure", "halved", "doubled")
    for measure, modules in CONSTANTS.items():
        plain = np.array(globals()[measure](data_dir))
        for module, name in ((key, name) for key, names in modules.items() for name in names):
            changed = (_measured(measure, data_dir, module, name, x) for x in (0.5, 2))
            row(name, measure, *(gmean(values / plain) for values in changed))


def _measured(measure: str, data_dir: Path, module: str, name: str, factor: float) -> list[float]:
    def scaled(match: re.Match) -> str:
        value = json.loads(match[1])
        return f"{name} = {type(value)(value * factor)}"

    with tempfile.TemporaryDirectory() as folder:
        for package in (Path(brainiak_matnormal.__file__).parent, Path(__file__).parent):
            shutil.copytree(package, Path(folder, package.name))
        path = Path(folder, "brainiak_matnormal/reprsimil", f"{module}.py")
        text, count = re.subn(rf"^{name} = ([\d.]+)$", scaled, path.read_text(), flags=re.MULTILINE)
        assert count == 1, name
        path.write_text(text)
        code = (
            f"from benchmarks.constants import *; print(json.dumps({measure}(Path(sys.argv[1]))))"
        )
        command = [sys.executable, "-W", "ignore", "-c", code, data_dir.resolve()]
        threads = os.environ | {"OMP_NUM_THREADS": "1"}
        return json.loads(subprocess.check_output(command, cwd=folder, env=threads))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The delay that fits best")
    run_parts(__doc__, {"effects": effects})
