"""Ordinary studies that could give a confident, wrong verdict, and what the checks make of them."""

import warnings
from itertools import count, product
from pathlib import Path

import numpy as np
from rsatoolbox.inference import eval_dual_bootstrap
from rsatoolbox.model import ModelFixed
from rsatoolbox.rdm import RDMs
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.distance import pdist

from brainiak_matnormal import io
from brainiak_matnormal.reprsimil import MNRSA, Hypothesis, PatternRSA, group_compare, group_share

from .awkward import KIND, Noise, draw_subject, pink, real_noises
from .common import row, run_parts

GROUP_SIZE, N_VOXELS, N_RUNS = 12, 60, 4
SAME_KIND = 1.0 * np.equal.outer(KIND, KIND)

#: Categories of unequal size. Equal ones cannot be imitated by one strong condition.
IS_RARE = 1 * (np.arange(8) < 2)
TWO_AND_SIX = 1.0 * np.equal.outer(IS_RARE, IS_RARE)


def of_patterns(loadings: np.ndarray, rng: np.random.Generator, noise: float = 2.0):
    """Return a subject's summary, whose true second moment is ``loadings @ loadings.T``."""
    size = len(loadings)
    condition, run = np.tile(np.arange(size), N_RUNS), np.repeat(np.arange(N_RUNS), size)
    truth = loadings @ rng.normal(size=(loadings.shape[1], N_VOXELS))
    patterns = truth[condition] + noise * rng.normal(size=(len(run), N_VOXELS))
    return PatternRSA().crossvalidate(patterns, condition, run)


def of_smooth_categories(seed: int, noise: Noise, snr: float, smoothing: float):
    """Return a subject's summary, with a share of 0.5 for categories of smoother patterns."""
    data, design, *rest = draw_subject("shuffled", seed, noise).arrays
    rng = np.random.default_rng([seed, 11])
    of_kind = gaussian_filter1d(rng.normal(size=(2, data.shape[1])), smoothing, mode="wrap")
    of_kind /= np.sqrt(np.mean(of_kind**2))
    response = design @ (of_kind[KIND] + rng.normal(size=(8, data.shape[1])))
    data = data + snr * response / response.std(axis=0).mean() * data.std(axis=0)
    return MNRSA(lag=0).crossvalidate(data, design, *rest)


def smooth_categories(data_dir: Path) -> None:
    """Two groups have one geometry, and SNRs of 0.15 and 0.6."""
    noises, seeds = [pink, *real_noises(data_dir, with_film=True).values()], count()
    given, labels = {"h": SAME_KIND}, np.repeat(["low", "high"], GROUP_SIZE)
    row("smoothing", "shares differ", "difference")
    for smoothing in (0.1, 2.5, 6.0):
        found = []
        for noise, _ in product(noises, range(25)):
            snrs = np.repeat([0.15, 0.6], GROUP_SIZE)
            group = [of_smooth_categories(next(seeds), noise, snr, smoothing) for snr in snrs]
            test = group_compare(given, group).test_share(labels).loc["h"]
            found.append([test["pvalue"] <= 0.05, test["estimate"]])
        row(smoothing, np.mean(found, axis=0)[0], np.nanmedian(found, axis=0)[1])


def flatter_rival(_: Path) -> None:
    """The rival has the true structure, with less weight on the smooth categories."""
    pairs = 1.0 * np.equal.outer(np.arange(8) % 4, np.arange(8) % 4)
    given = {"truth": SAME_KIND + pairs, "flatter": 0.3 * SAME_KIND + pairs}
    found, seeds = [], count()
    for _study in range(30):
        group = []
        for seed in (next(seeds) for _subject in range(GROUP_SIZE)):
            data, design, *rest = draw_subject("shuffled", seed).arrays
            rng = np.random.default_rng([seed, 12])
            of_kind = gaussian_filter1d(rng.normal(size=(2, data.shape[1])), 2.5, mode="wrap")
            of_pair = rng.normal(size=(4, data.shape[1]))
            response = design @ (of_kind[KIND] / of_kind.std() + of_pair[np.arange(8) % 4])
            data = data + 0.2 * response / response.std(axis=0).mean() * data.std(axis=0)
            group.append(MNRSA(lag=0).crossvalidate(data, design, *rest))
        result = group_compare(given, group)
        is_wrong, is_flagged = result.best == "flatter", "most evidence instead" in result.verdict
        is_wrong_euclidean = group_compare(given, group, metric="euclidean").best == "flatter"
        found.append([is_wrong, is_wrong and not is_flagged, is_wrong_euclidean])
    row("rival wins", "unflagged", "Euclidean")
    row(*np.mean(found, axis=0))


def one_strong_condition(_: Path) -> None:
    """Patterns are independent and one is 1.5 times as strong; or the categories are real."""
    cases = {
        "one strong": np.diag([1.5, *[1] * 7]),
        "categories": np.c_[np.eye(8), 0.5 * np.eye(2)[IS_RARE]],
    }
    row("patterns", "passes", "free variances")
    for name, loadings in cases.items():
        found = []
        for rng in map(np.random.default_rng, range(100)):
            group = [of_patterns(loadings, rng) for _ in range(GROUP_SIZE)]
            result = group_compare({"h": TWO_AND_SIX}, group)
            found.append(
                [result.table["pvalue"].item(), result.robustness["unequal_variances"].item()]
            )
        row(name, *np.mean(np.less_equal(found, 0.05), axis=0))


def new_stimuli(_: Path) -> None:
    """All subjects see the same 16 stimuli. A model shares some of their ten true features."""
    row("true features", "over subjects", "new stimuli", "bootstrap")
    for n_true, n_studies in [(0, 150), (2, 40), (4, 40)]:
        found = []
        for rng in map(np.random.default_rng, range(n_studies)):
            features = rng.normal(size=(16, 10))
            loadings = np.c_[np.eye(16), features / np.sqrt(10)]
            group = [of_patterns(loadings, rng) for _ in range(GROUP_SIZE)]
            model = np.c_[features[:, :n_true], rng.normal(size=(16, 4 - n_true))]
            result = group_compare({"h": Hypothesis.from_features(model)}, group)
            ours = result.table["pvalue"].item(), result.robustness["new_stimuli"].item()
            found.append([*ours, two_factor_bootstrap(model, group)])
        row(n_true, *np.mean(np.less_equal(found, 0.05), axis=0))


def two_factor_bootstrap(features: np.ndarray, group: list) -> float:
    """Return rsatoolbox's p-value, over subjects and conditions, for our own crossnobis RDMs."""
    np.random.seed(0)  # noqa: NPY002 - rsatoolbox draws from NumPy's global generator.
    model = ModelFixed("h", RDMs(pdist(features, "sqeuclidean")[None]))
    data = RDMs(io.to_rsatoolbox(group).get_vectors())
    result = eval_dual_bootstrap(model, data, method="corr", k_pattern=1, k_rdm=1, N=100)
    return float(result.test_zero()[0])


def group_differences(_: Path) -> None:
    """Groups differ in a category's share. A correlated rival is absent from all of them."""
    rival = 1.0 * np.equal.outer(*[np.r_[KIND[:6], 1, 0]] * 2)
    given, found = {"category": SAME_KIND, "rival": rival + 0.5 * SAME_KIND}, []
    for rng in map(np.random.default_rng, range(100)):
        gains = np.repeat([0.3, 1.0], GROUP_SIZE)
        group = [of_patterns(np.c_[np.eye(8), x * np.eye(2)[KIND]], rng) for x in gains]
        test = group_compare(given, group).test_share(np.repeat(["a", "b"], GROUP_SIZE))
        found.append(test[["pvalue", "unique_pvalue"]].to_numpy() <= 0.05)
    row("hypothesis", "share", "unique share")
    for name, rates in zip(given, np.mean(found, axis=0), strict=True):
        row(name, *rates)


def small_groups(_: Path) -> None:
    """Several small groups, all with the same share."""
    loadings, rng = np.c_[np.eye(8), np.eye(2)[KIND]], np.random.default_rng(0)
    pool = group_compare({"h": SAME_KIND}, [of_patterns(loadings, rng) for _ in range(1000)])
    row("groups", "subjects each", "shares differ")
    for n_groups, size in product([3, 5], [4, 5]):
        drawn = np.array([rng.choice(1000, n_groups * size, replace=False) for _ in range(2000)]).T
        labels = np.repeat(list("abcde")[:n_groups], size)
        test = group_share(pool.explained["h"][drawn], pool.total["h"][drawn], labels)
        row(n_groups, size, np.mean(test.pvalue <= 0.05))


def fitted_components(_: Path) -> None:
    """Two hypotheses with fitted weights are equally good, by symmetry."""
    a, b, c = (np.eye(2)[np.arange(8) // step % 2] for step in (1, 2, 4))
    given = {
        "first": Hypothesis.components([a @ a.T, c @ c.T]),
        "second": Hypothesis.components([b @ b.T, c @ c.T]),
    }
    found = []
    for rng in map(np.random.default_rng, range(200)):
        group = [of_patterns(np.c_[np.eye(8), 0.3 * a, 0.3 * b, 0.3 * c], rng) for _ in range(8)]
        found.append(group_compare(given, group).pairwise["pvalue"].item())
    row("they differ", np.mean(np.less_equal(found, 0.05)))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The delay that fits best")
    parts = (
        smooth_categories,
        flatter_rival,
        one_strong_condition,
        new_stimuli,
        group_differences,
        small_groups,
        fitted_components,
    )
    run_parts(__doc__, {part.__name__: part for part in parts})
