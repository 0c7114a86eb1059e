"""``demo``: draw a fit to simulated data beside the truth, or write a simulated study."""

import shlex
import time
from pathlib import Path

from matplotlib.figure import Figure

from .._core.storage.writing import naming_file, whole_or_nothing, writable_target
from .._options import Options
from .._results.publishing.drafts import draft_of
from ..metrics import correlation_rmse, naive_rsa
from ..plotting import plot_similarity
from ..reprsimil import MNRSA
from ..simulate import simulate_rsa
from .demo_study import write_study
from .messages import say

_NEXT_STEPS = (
    "bids {study} results participant --task objects --mask {study}/fusiform.nii.gz "
    "--hypotheses {study}/animacy.tsv {study}/size.tsv",
    "bids {study} results group",
)


def run(options: Options) -> None:
    if options.resources.study is not None:
        _write_study(options.resources.study)
        return
    out = options.resources.out
    writable_target(out)
    with draft_of(out):  # Its lock refuses a second job.
        if out.exists() and not options.resources.overwrite:
            raise FileExistsError(f"{out} exists: pass --overwrite, or choose another --out.")
        _draw(out, verbose=not options.resources.quiet)


def _write_study(folder: Path) -> None:
    """Never replace a folder, even with ``--overwrite``: it could hold real data."""
    with draft_of(folder) as draft:
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise FileExistsError(
                f"{folder} already exists, and demo never replaces a study. Delete it yourself, or "
                "give --study the name of a new folder."
            )
        write_study(draft / "study")
        with naming_file(folder):
            (draft / "study").replace(folder)
    say(f"Wrote a simulated BIDS study to {folder}. To analyse it, run:")
    for command in _NEXT_STEPS:
        say(f"  brainiak-matnormal {command.format(study=shlex.quote(str(folder)))}")


def _draw(out: Path, verbose: bool) -> None:
    figure = Figure(figsize=(13, 3.8), layout="constrained")
    kind = out.suffix[1:].lower() or "png"
    if kind not in figure.canvas.get_supported_filetypes():
        raise ValueError(f"Cannot draw a .{kind} file: end --out in .png, .pdf or .svg.")
    experiment = simulate_rsa(n_voxels=2500, n_runs=2, snr=0.08, random_state=0)
    arrays = experiment.data, experiment.design, None, experiment.scan_onsets
    start = time.perf_counter()
    model = MNRSA(verbose=verbose).fit(*arrays)
    say(f"Fitted 2,500 voxels x 372 time points in {time.perf_counter() - start:.2f} s.")

    panels = {"Truth": experiment.C}
    for name, estimate in [("MN-RSA", model.C_), ("Naive RSA", naive_rsa(*arrays))]:
        title = f"{name}: RMSE {correlation_rmse(estimate, experiment.C):.3f}"
        panels[title] = estimate
        say(title)
    for ax, (title, matrix) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        plot_similarity(matrix, ax).set_title(title)
    with whole_or_nothing(out) as stream:
        figure.savefig(stream, format=kind, dpi=100)
    say(f"Wrote {out}")
