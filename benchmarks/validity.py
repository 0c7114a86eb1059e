"""How often a hypothesis passes at 0.05 on awkward designs: when it is false, and when true."""

import warnings
from collections.abc import Callable, Iterator
from itertools import count, product
from pathlib import Path

import numpy as np

from brainiak_matnormal.reprsimil import (
    MNRSA,
    PatternRSA,
    RegionRSA,
    group_compare,
    group_interval,
    group_map,
)

from .awkward import DESIGNS, Subject, draw_subject, glm_patterns, pink, real_noises
from .common import row, run_parts
from .rsa_peers import crossnobis_pvalue, with_our_design

GROUP_SIZE = 10


def of_series(subjects: list[Subject]) -> tuple[list[float], float]:
    """Return each subject's p-value, and the group's."""
    given = {"h": subjects[0].hypothesis}
    alone = [_pvalue(MNRSA, given, one.arrays) for one in subjects]
    group = group_compare(given, [MNRSA().crossvalidate(*one.arrays) for one in subjects])
    return alone, group.table["pvalue"].item()


def of_patterns(subjects: list[Subject]) -> tuple[list[float], float]:
    given, tables = {"h": subjects[0].hypothesis}, [glm_patterns(*one.arrays) for one in subjects]
    alone = [_pvalue(PatternRSA, given, one) for one in tables]
    return alone, _pvalue(PatternRSA, given, map(list, zip(*tables, strict=True)))


def of_maps(subjects: list[Subject]) -> tuple[list[float], float]:
    """The same for the least corrected p-value of overlapping regions."""
    regions = [np.arange(first, first + 20) for first in range(0, 61, 5)]
    model = RegionRSA(regions, random_state=0)
    maps = [model.compare({"h": one.hypothesis}, *one.arrays) for one in subjects]
    group = group_map([one.score["h"] for one in maps])
    return [one.corrected_pvalue["h"].min() for one in maps], group.corrected_pvalue.min()


def null_groups(
    noises: list, n_runs: int, n_groups: int = 1, designs=DESIGNS
) -> Iterator[tuple[str, list[Subject]]]:
    """Yield groups who share an order of trials, and have no response or one without structure."""
    seeds = count()
    for design, noise, snr, _ in product(designs, noises, (0, 0.3), range(n_groups)):
        options = {"snr": snr, "n_runs": n_runs, "order": next(seeds)}
        if design != "by run" or n_runs > 2:
            yield (
                design,
                [draw_subject(design, next(seeds), noise, **options) for _ in range(GROUP_SIZE)],
            )


def passing(test: Callable, groups: Iterator) -> dict[str, np.ndarray]:
    """Return the share of subjects and of groups that pass, by design. NaN is not counted."""
    found: dict[str, list] = {}
    for design, subjects in groups:
        alone, together = test(subjects)
        if np.isfinite(together):
            found.setdefault(design, []).append(
                [np.mean(np.less_equal(alone, 0.05)), together <= 0.05]
            )
    return {design: np.mean(shares, axis=0) for design, shares in found.items()}


def false_positives(data_dir: Path) -> None:
    noises = [pink, *real_noises(data_dir).values()]
    row("test", "runs", "designs", "subjects", "worst design", "groups")
    cases = [(of_series, 4), (of_series, 2), (of_series, 1), (of_patterns, 4), (of_maps, 4)]
    for test, n_runs in cases:
        # Subjects cut from one scan or one film are independent only through their runs' signs.
        groups = null_groups(noises, n_runs, 3) if n_runs > 1 else null_groups([pink], 1, 9)
        alone, together = np.transpose([*passing(test, groups).values()])
        row(test.__name__, n_runs, len(alone), alone.mean(), alone.max(), together.mean())


def intervals(data_dir: Path) -> None:
    """Every correlation of the truth is 0.3 / 1.3. In noise alone, none may be called non-zero."""
    noises, pairs = [pink, *real_noises(data_dir).values()], np.triu_indices(8, 1)
    designs, found = [name for name in DESIGNS if name != "items"], []
    for _, subjects in null_groups(noises, 4, designs=designs):
        found.append(group_interval([MNRSA().crossvalidate(*one.arrays) for one in subjects]))
    row("SNR", "coverage", "mean width")
    for first, (snr, truth) in enumerate([(0, 0), (0.3, 0.3 / 1.3)]):
        lower, upper = np.swapaxes(found[first::2], 0, 1)[..., *pairs]
        row(snr, np.mean((lower <= truth) & (truth <= upper)), np.mean(upper - lower))


def power(data_dir: Path) -> None:
    noises = [pink, real_noises(data_dir)["rest"]]
    row("design", "runs", "MNRSA", "crossnobis")
    for design, n_runs in [*product(DESIGNS, [4]), ("shuffled", 2), ("shuffled", 1)]:
        has_peer = n_runs > 1 and design not in ("by run", "items")
        options = {"snr": 0.3 / n_runs**0.5, "share": 0.3, "n_runs": n_runs}
        pvalues = []
        for noise, seed in product(noises, range(50)):
            arrays, moment = draw_subject(design, seed, noise, **options)
            peer = crossnobis_pvalue(moment, with_our_design(*arrays)) if has_peer else np.nan
            pvalues.append([_pvalue(MNRSA, {"h": moment}, arrays), peer])
        ours, theirs = np.mean(np.less_equal(pvalues, 0.05), axis=0)
        row(design, n_runs, ours, theirs if has_peer else "cannot")


def pooling(data_dir: Path) -> None:
    """Overlapping regions pool their permutations' variances, and disjoint ones do not."""
    noises = [pink, real_noises(data_dir)["rest"]]
    row("design", "variances", "noise alone", "no structure", "power")
    for design in DESIGNS:
        rates = [_pooled_and_exact(design, seed, noises[seed % 2]) for seed in range(40)]
        for name, mean in zip(("pooled", "exact"), np.nanmean(rates, axis=0), strict=True):
            row(design, name, *mean)


def _pooled_and_exact(design: str, seed: int, noise: Callable) -> np.ndarray:
    """Return the rates of p <= 0.05 in thirds of a brain: no response, a null one, a true one."""
    thirds = [
        draw_subject(design, 3 * seed + place, noise, snr=snr, share=share, order=seed)
        for place, (snr, share) in enumerate([(0, 0), (0.3, 0), (0.3, 0.4)])
    ]
    data = np.hstack([third.arrays[0][:, :80] for third in thirds])
    arguments = {"h": thirds[0].hypothesis}, data, *thirds[0].arrays[1:]
    disjoint = np.split(np.arange(240), 12)
    overlapping = [*disjoint, *(voxels + 10 for voxels in disjoint[:-1])]
    rates = []
    for regions in (overlapping, disjoint):
        pvalues = RegionRSA(regions, random_state=0).compare(*arguments).pvalue["h"][:12]
        rates.append(np.mean(pvalues.reshape(3, 4) <= 0.05, axis=1))
    return np.array(rates)


def _pvalue(model: type, hypotheses: dict, arrays) -> float:
    result = model(random_state=0).compare(hypotheses, *arrays, n_permutations=199)
    return result.table["pvalue"].item()


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The delay that fits best|The design cannot test")
    run_parts(__doc__, {f.__name__: f for f in (false_positives, intervals, power, pooling)})
