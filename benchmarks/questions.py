"""Controls, shares, reinstatement and corrected maps, on awkward designs in real noise."""

import resource
import warnings
from functools import partial
from itertools import count, product
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter
from sklearn.feature_extraction.image import grid_to_graph

from brainiak_matnormal.reprsimil import (
    MNRSA,
    Hypothesis,
    PatternRSA,
    group_compare,
    group_map,
)

from .awkward import (
    ITEMS,
    LATE,
    N_TRIALS,
    RUN_LENGTH,
    draw_subject,
    glm_patterns,
    item_share_study,
    memory_study,
    real_noises,
)
from .common import row, run_parts, seconds

GROUP_SIZE, N_GROUPS = 12, 12

#: Three groups' SNR and share.
SHARES = (0.15, 0.5), (0.4, 0.5), (0.25, 0.1)
DESIGNS = "shuffled", "miniblocks", "oddball", "cycle"


def _group(design, noise, seeds, order, **options):
    subjects = [
        draw_subject(design, next(seeds), noise, order=order, **options) for _ in range(GROUP_SIZE)
    ]
    return [MNRSA(lag=0).crossvalidate(*one.arrays) for one in subjects], subjects[0].hypothesis


def _cases(data_dir: Path):
    noises = real_noises(data_dir, with_film=True)
    return product(noises, product(DESIGNS, range(N_GROUPS))), noises


def controls(data_dir: Path) -> None:
    """The imitation is the truth plus random features, or with two conditions swapped."""
    (cases, noises), seeds, found = _cases(data_dir), count(), {}
    for name, (design, draw) in cases:
        snr, rng = (0.2, 0.5)[draw % 2], np.random.default_rng(order := next(seeds))
        group, truth = _group(design, noises[name], seeds, order, snr=snr, share=0.4)
        swapped = truth[np.ix_(*[[1, 0, *range(2, 8)]] * 2)]
        imitation = swapped if draw % 4 < 2 else truth + np.corrcoef(rng.normal(size=(8, 4)))
        table = group_compare({"truth": truth, "imitation": imitation}, group).table
        passes = [table["pvalue"]["imitation"], *table["unique_pvalue"][::-1]]
        found.setdefault((name, snr), []).append(np.less_equal(passes, 0.05))
    row("noise", "SNR", "imitation", "given truth", "truth, given")
    for cell, passes in [*found.items(), (("all", ""), np.vstack([*found.values()]))]:
        row(*cell, *np.mean(passes, axis=0))


def graded(data_dir: Path) -> None:
    """Similarity falls along a line. Whitening could bend that towards a narrow or a wide rival."""
    steps = np.abs(np.subtract.outer(*[np.arange(8)] * 2))
    truth, given = np.exp(-steps / 2), {"narrow": np.exp(-2 * steps), "wide": 1 - steps / 7}
    halves = Hypothesis.from_categories(np.arange(8) // 4)
    # A share leaves out the part that all entries have.
    share = 0.8 * (1 - truth.min()) / (1 - 0.8 * truth.min())
    noises, seeds = real_noises(data_dir, with_film=True), count()
    models = {"time series": (MNRSA(lag=0), lambda *x: x), "patterns": (PatternRSA(), glm_patterns)}
    row("from", "SNR", "narrow", "wide", "truth", "one covers")
    for (name, (model, prepare)), snr in product(models.items(), (0.1, 0.25, 1.0)):
        found = []
        for noise, design, _ in product(noises.values(), DESIGNS, range(N_GROUPS)):
            options = {"snr": snr, "share": 0.8, "order": next(seeds), "hypothesis": truth}
            drawn = (draw_subject(design, next(seeds), noise, **options) for _ in range(GROUP_SIZE))
            arrays = [prepare(*one.arrays) for one in drawn]
            group = [model.crossvalidate(*one) for one in arrays]
            rivals = group_compare(given, group, control={"truth": truth}).table["pvalue"]
            true = group_compare({"h": truth}, group, control={"halves": halves}).table["pvalue"]
            own = model.compare({"h": truth}, *arrays[0], n_permutations=1)
            found.append([*(rivals <= 0.05), true.item() <= 0.05, _covers(own, share)])
        row(name, snr, *np.mean(found, axis=0))


def shares(data_dir: Path) -> None:
    row("late by", "noise", "SNR differs", "share differs", "covers", "one subject")
    for late in (0.0, LATE):
        (cases, noises), seeds, found = _cases(data_dir), count(), {}
        for name, (design, _) in cases:
            order, noise = next(seeds), noises[name]
            drawn = [
                _group(design, noise, seeds, order, snr=x, share=y, late=late) for x, y in SHARES
            ]
            given, options = {"h": drawn[0][1]}, {"order": order, "late": late}
            alone = draw_subject(design, next(seeds), noise, snr=0.25, share=0.5, **options)
            own = MNRSA(lag=0).compare(given, *alone.arrays, n_permutations=1)
            outcome = _share_outcomes([one[0] for one in drawn], given)
            found.setdefault(name, []).append([*outcome, _covers(own, 0.5)])
        _rows_by_noise(late, found)


def trial_shares(data_dir: Path) -> None:
    """The items' share of what they and two categories explain, in a study of single trials."""
    noises, seeds, model = real_noises(data_dir, with_film=True), count(), MNRSA(lag=0)
    given, control = ({"h": Hypothesis.from_categories(x)} for x in (ITEMS, ITEMS % 2))

    def group(noise, snr, share, late):
        draw = partial(item_share_study, noise=noise, share=share, snr=snr, late=late)
        return [model.crossvalidate(*draw(next(seeds))) for _ in range(GROUP_SIZE)]

    row("late by", "noise", "SNR differs", "share differs", "covers")
    for late in (0.0, LATE):
        found = {}
        for name, _ in product(noises, range(4 * N_GROUPS)):
            groups = [group(noises[name], snr, share, late) for snr, share in SHARES]
            found.setdefault(name, []).append(_share_outcomes(groups, given, control))
        _rows_by_noise(late, found)


def _share_outcomes(groups: list, given: dict, control: dict | None = None) -> list[float]:
    """Return whether the first of the `SHARES` differs from each other, and the coverage."""
    compare = partial(group_compare, given, control=control)
    labels = np.repeat(["a", "b"], GROUP_SIZE)
    tests = [compare(groups[0] + other).test_share(labels) for other in groups[1:]]
    covers = [_covers(compare(own), share) for own, (_, share) in zip(groups, SHARES, strict=True)]
    return [*(test["pvalue"].item() <= 0.05 for test in tests), np.mean(covers)]


def _covers(result, share: float) -> bool:
    """Limits of NaN exclude no share."""
    limits = result.table.loc["h"]
    return not (limits["share_lower"] > share or limits["share_upper"] < share)


def _rows_by_noise(late: float, found: dict) -> None:
    for name, values in [*found.items(), ("all", np.vstack([*found.values()]))]:
        row(late, name, *np.mean(values, axis=0))


def separate_patterns(data, design, nuisance, scan_onsets) -> np.ndarray:
    """Fit each trial beside the sum of its run's others (Mumford et al., 2012)."""
    patterns = []
    for y, x, known in zip(
        *(np.split(one, scan_onsets[1:]) for one in (data, design, nuisance)), strict=True
    ):
        for trial in x.T[x.any(axis=0)]:
            columns = np.column_stack([trial, x.sum(axis=1) - trial, known, np.ones(len(x))])
            patterns.append(np.linalg.pinv(columns)[0] @ y)
    return np.array(patterns)


def correlation_pvalue(patterns: np.ndarray, items: np.ndarray) -> float:
    """Rank the mean correlation between an item's two patterns among other pairings."""
    study, test = np.split(patterns - patterns.mean(axis=0), 2)
    matrix = np.corrcoef(study, test)[: len(study), len(study) :]
    rng, at_test = np.random.default_rng(0), items[len(study) :]
    orders = [at_test, *(rng.permutation(at_test) for _ in range(199))]
    means = np.array([matrix[order, np.arange(len(order))].mean() for order in orders])
    return np.mean(means >= means[0])


def reinstatement(data_dir: Path) -> None:
    noises, runs = real_noises(data_dir, with_film=True), np.repeat(np.arange(4), N_TRIALS)
    row("test order", "reinstated", "MNRSA", "PatternRSA", "correlation")
    for order, strength in product(["random", "same", "reversed", "by run"], (0, 0.08)):
        pvalues = []
        for noise, seed in product(noises.values(), range(40 if strength else 130)):
            arrays, items = memory_study(order, seed, noise, strength)
            given, options = {"h": Hypothesis.from_categories(items)}, {"n_permutations": 199}
            patterns = separate_patterns(*arrays)
            results = (
                MNRSA(lag=0, random_state=0).compare(given, *arrays, **options),
                PatternRSA(random_state=0).compare(
                    given, patterns, np.arange(len(runs)), runs, **options
                ),
            )
            ours = [result.table["pvalue"].item() for result in results]
            pvalues.append([*ours, correlation_pvalue(patterns, items)])
        row(order, "yes" if strength else "no", *np.mean(np.less_equal(pvalues, 0.05), axis=0))


def categories(data_dir: Path) -> None:
    """Single trials beyond four categories of unequal size, shuffled or in blocks at study."""
    noises, seeds = real_noises(data_dir, with_film=True), count()
    blocks, model = np.repeat(np.arange(4), [28, 14, 8, 6]), MNRSA(lag=0, random_state=0)
    cases = {  # The categories' gains, the items' share of a trial, and the features' gain.
        "equal": ((1, 1, 1, 1), 0, 0),
        "rare strong": ((0.3, 0.5, 2, 2), 0, 0),
        "and items": ((0.3, 0.5, 2, 2), 0.08, 0),
        "and features": ((0.3, 0.5, 2, 2), 0, 0.2),
    }
    row("categories", "items, one", "items", "features", "crossed", "coarser", "Euclidean")
    for name, (gains, strength, gain) in cases.items():
        found, n_groups = [], 4 if strength or gain else 20
        for noise, is_shuffled, order, _ in product(
            noises.values(), (False, True), ("random", "same"), range(n_groups)
        ):
            rng = np.random.default_rng(next(seeds))
            kinds = rng.permutation(blocks) if is_shuffled else blocks
            own, *rivals = _of_items(kinds, rng)
            options = noise, strength, np.c_[np.diag(gains)[kinds], gain * own]
            studies = [memory_study(order, next(seeds), *options) for _ in range(GROUP_SIZE)]
            found.append(_beyond_categories(model, studies, kinds, rivals))
        row(name, *np.mean(np.less_equal(found, 0.05), axis=0))


def _of_items(kinds: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """Return the items' own features, and then what four hypotheses say of each item."""
    own, of_kind = rng.normal(size=(len(kinds), 4)) / 2, np.eye(4) + 0.4 * rng.normal(size=(4, 4))
    crossed = np.where(rng.random(len(kinds)) < 0.7, kinds, rng.integers(4, size=len(kinds)))
    return [own, np.arange(len(kinds)), np.c_[of_kind[kinds], own], crossed, kinds // 2]


def _beyond_categories(model: MNRSA, studies: list, kinds: np.ndarray, rivals: list) -> list[float]:
    """Return the p-value of the first rival in one subject, and of each in the group.

    The last rival is then tested again in the Euclidean metric.
    """

    def by_subject(values: np.ndarray) -> list[dict]:
        build = Hypothesis.from_categories if values.ndim == 1 else Hypothesis.from_features
        return [{"h": build(values[items])} for _, items in studies]

    group, control = [model.crossvalidate(*arrays) for arrays, _ in studies], by_subject(kinds)
    options = {"control": control[0], "n_permutations": 199}
    results = [model.compare(by_subject(rivals[0])[0], *studies[0][0], **options)]
    results += [group_compare(by_subject(one), group, control=control) for one in rivals]
    coarser = by_subject(rivals[-1])
    results.append(group_compare(coarser, group, control=control, metric="euclidean"))
    return [result.table["pvalue"].item() for result in results]


def many_trials(_: Path) -> None:
    """Two thousand trials in twenty runs, 500 voxels, an item's hypothesis and a control."""
    rng, runs = np.random.default_rng(0), np.repeat(np.arange(20), 100)
    items = np.r_[np.arange(1000), rng.permutation(1000)]
    patterns = 0.15 * rng.normal(size=(1000, 500))[items] + rng.normal(size=(2000, 500))
    given, control = ({"h": Hypothesis.from_categories(x)} for x in (items, items % 4))
    trials, series = (
        np.zeros((20, 3 * RUN_LENGTH, 20, 100)),
        rng.normal(size=(60 * RUN_LENGTH, 500)),
    )
    for run in range(20):
        since = np.arange(3 * RUN_LENGTH)[:, None] - 2.6 * np.arange(100) - rng.random(100)
        trials[run, :, run] = np.exp(-((since - 3) ** 2) / 3)
    design, onsets = trials.reshape(len(series), -1), 3 * RUN_LENGTH * np.arange(20)
    row("from", "seconds", "peak GB")
    for name, model, arrays in [
        ("patterns", PatternRSA(), (patterns, np.arange(2000), runs)),
        ("time series", MNRSA(), (series + design @ (1 + patterns), design, None, onsets)),
    ]:
        time = seconds(model.compare, given, *arrays, control=control)
        row(name, time, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)


def corrections(_: Path) -> None:
    """Smooth noise whose size differs by subject, alone and with an effect in a cube of voxels."""
    rng, shape = np.random.default_rng(0), (12, 12, 8)
    cube = np.pad(np.ones((4, 4, 4), bool), [(4, 4), (4, 4), (2, 2)]).ravel()
    row("subjects", "smoothing", "measure", "maximum", "TFCE", "FDR")
    for size, width in product((8, 20), (0.7, 2)):
        found = []
        for _ in range(250):
            noise = gaussian_filter(rng.standard_t(5, (size, *shape)), (0, *[width] * 3))
            scores = noise.reshape(size, -1) * rng.uniform(0.5, 2, (size, 1))
            null, planted = (_passes(scores + x * scores.std() * cube, shape, rng) for x in (0, 1))
            false_share = planted[:, ~cube].sum(axis=1) / np.maximum(planted.sum(axis=1), 1)
            found.append([null.any(axis=1), planted[:, cube].mean(axis=1), false_share])
        names = "any, in noise", "cube found", "false share"
        for name, means in zip(names, np.mean(found, axis=0), strict=True):
            row(size, width, name, *means)


def _passes(scores: np.ndarray, shape: tuple, rng: np.random.Generator) -> np.ndarray:
    """Cluster enhancement is slow, so it gets fewer changes of sign."""
    plain, graph = group_map(scores, random_state=rng), grid_to_graph(*shape)
    enhanced = group_map(scores, n_permutations=255, random_state=rng, neighbours=graph)
    return np.array([plain.corrected_pvalue, enhanced.tfce_pvalue, plain.fdr_pvalue]) <= 0.05


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The delay that fits best")
    parts = (
        controls,
        graded,
        shares,
        trial_shares,
        reinstatement,
        categories,
        many_trials,
        corrections,
    )
    run_parts(__doc__, {f.__name__: f for f in parts})
