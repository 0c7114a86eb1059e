"""MNSimultaneous beside fitting behaviour first and regressing on the voxels afterwards."""

from pathlib import Path

import numpy as np
from scipy.special import expit
from scipy.stats import sem, zscore
from sklearn.linear_model import RidgeCV
from sklearn.svm import LinearSVC

from brainiak_matnormal.matnormal import MNSimultaneous, maximize, ops
from brainiak_matnormal.matnormal.cognitive import DriftDiffusion, GaussianBehaviour, LogisticChoice
from brainiak_matnormal.matnormal.parameters import Parameter

from .common import row, run_parts
from .rsa import haxby_runs


def diffuse(drift: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    paths = np.cumsum(1e-3 * drift[:, None] + rng.normal(0, 1e-3**0.5, (len(drift), 9000)), axis=1)
    steps = np.argmax(np.abs(paths) > 0.75, axis=1)
    return np.column_stack([paths[np.arange(len(drift)), steps] > 0, 0.3 + 1e-3 * steps])


BEHAVIOURS = {
    "Gaussian": (GaussianBehaviour, lambda p, rng: (p + 1.5 * rng.normal(size=len(p)))[:, None]),
    "choice": (LogisticChoice, lambda p, rng: 1.0 * (rng.random(len(p)) < expit(p))[:, None]),
    "diffusion": (DriftDiffusion, diffuse),
}


def behaviour_first(cognitive, behaviour: np.ndarray) -> np.ndarray:
    """Fit each trial's parameter to its behaviour, under a prior with the true spread."""
    trials = Parameter(cognitive.start(behaviour))

    def logp():
        return ops.sum(cognitive.logp(behaviour, trials.value)) - ops.sum(trials.value**2) / 4.5

    maximize(logp, [trials])
    return trials.value[:, 0]


def simulated(_: Path) -> None:
    print("Correlations with the true parameter, and with the first measure of held-out behaviour")
    row("behaviour", "method", "training", "held-out", "behaviour")
    for name, (make, behave) in BEHAVIOURS.items():
        results = np.mean([_one_draw(make, behave, seed) for seed in range(5)], axis=0)
        for method, result in zip(("two-stage", "simultaneous"), results, strict=True):
            row(name, method, *result)


def _one_draw(make, behave, seed: int) -> list:
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(1200, 4))  # The parameter is the weakest of four neural factors.
    data = factors * [0.3, 1, 1, 1] @ rng.normal(size=(4, 100)) + rng.normal(size=(1200, 100))
    truth = 1.5 * factors[:, 0]
    behaviour = behave(truth, rng)
    model = MNSimultaneous(make()).fit(data[:200], behaviour[:200])
    ridge = RidgeCV(np.logspace(0, 5, 11)).fit(data[:200], behaviour_first(make(), behaviour[:200]))
    pairs = [
        (ridge.predict(data[:200]), ridge.predict(data[200:])),
        (model.parameters_[:, 0], model.predict(data[200:])[0][:, 0]),
    ]
    targets = truth[:200], truth[200:], behaviour[200:, 0]
    return [
        [np.corrcoef(both)[0, 1] for both in zip((a, b, b), targets, strict=True)] for a, b in pairs
    ]


def haxby(data_dir: Path) -> None:
    data, design, _, onsets = haxby_runs(data_dir, range(1, 13))
    data = np.vstack([zscore(run) for run in np.split(data, onsets[1:])])
    shown = design.max(axis=1) > design.max() / 2
    runs = np.repeat(np.arange(12), 121)[shown]
    data, category = data[shown], design.argmax(axis=1)[shown]
    hits = []
    for fold in range(3):
        test = runs % 3 == fold
        odds = (
            MNSimultaneous(LogisticChoice(8))
            .fit(data[~test], category[~test])
            .predict(data[test])[0]
        )
        svm = LinearSVC(C=0.01).fit(data[~test], category[~test])
        guesses = np.column_stack([0 * odds[:, 0], odds]).argmax(axis=1), svm.predict(data[test])
        hits.append([np.mean(guess == category[test]) for guess in guesses])
    row("simultaneous", "linear SVM", "chance")
    row(*np.mean(hits, axis=0), 0.125)


def decisions(data_dir: Path) -> None:
    """Predict log response times from six regions (Bang and Fleming, 2018), after 400 trials."""
    found = []
    for path in sorted((data_dir / "decisions").glob("sub-*.npz")):
        with np.load(path) as subject:
            both = np.column_stack([subject["activity"], np.log(subject["response_time"])])
        both = zscore(both[np.isfinite(both).all(axis=1)])
        (data, times), (new, truth) = ((x[:, :-1], x[:, -1]) for x in np.split(both, [400]))
        model = MNSimultaneous(GaussianBehaviour()).fit(data, times)
        guesses = model.predict(new)[0][:, 0], RidgeCV().fit(data, times).predict(new)
        found.append([np.corrcoef(guess, truth)[0, 1] for guess in guesses])
    row("subjects", "simultaneous", "ridge", "se of the gap")
    row(len(found), *np.mean(found, axis=0), sem(np.diff(found)[:, 0]))


if __name__ == "__main__":
    run_parts(__doc__, {f.__name__: f for f in (simulated, haxby, decisions)})
