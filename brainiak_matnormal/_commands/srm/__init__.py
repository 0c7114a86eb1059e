"""``srm``: align subjects' images, in one mask or region by region, alone or across MPI ranks."""

import shutil
from argparse import Namespace
from contextlib import ExitStack
from copy import copy
from typing import Any

from ..._core.checks import check_count
from ..._core.mpi import Ranks
from ...funcalign import MNSRM, RegionSRM
from ...io._bids.layout import Layout
from .. import output
from ..bids.dataset import chosen_layout, describe
from ..question import is_own
from ..ranks import first_rank_reports
from ..rsa import is_by_region
from .applied import check_applicable, write_aligned
from .brains import Brains, unpack
from .held_out import as_input, judge
from .results import write_loadings, write_summary
from .sources import Viewer, from_bids, from_files, matched

_OF_BIDS = "task derivatives space participant_label session entities exclude apply_to"


def run(arguments: Namespace) -> None:
    with first_rank_reports(arguments.mpi) as comm, ExitStack() as cleanup:
        with (ranks := Ranks(comm)).together():
            earlier = output.check_writable(arguments)
            viewers, lengths, applied = _find(arguments)
            if applied and ranks.is_first:
                settings = {"task": arguments.task, "features": arguments.features}
                describe(
                    arguments.out,
                    applied[1],
                    settings,
                    "Runs that were aligned by a shared response",
                )
            scratch, draft = (cleanup.enter_context(output.draft_of(arguments.out)) for _ in "12")
        brains, zscores = (
            unpack(viewers, lengths, scratch, arguments, ranks),
            not arguments.no_zscore,
        )
        model = _model(brains, arguments, comm).fit(as_input(brains.files, zscores))
        judgement = judge(
            model, brains.files, arguments.held_out, zscores, brains.shared is not None
        )
        owners = write_aligned(model, brains, viewers, *applied, arguments) if applied else {}
        with ranks.together():
            owners |= _save(draft, model, brains, viewers, ranks)
            if ranks.is_first:
                report = write_summary(draft, model, brains, viewers, judgement, arguments)
        with ranks.together():
            owners = dict.fromkeys(output.publish(draft), "all subjects") | owners
        written = {name: owner for theirs in ranks.gather(owners) for name, owner in theirs.items()}
    if ranks.is_first:
        output.remove_stale(earlier, list(written))
        shutil.rmtree(arguments.out / ".checkpoint", ignore_errors=True)
        output.announce(report, arguments.out, written)


def _find(
    arguments: Namespace,
) -> tuple[list[Viewer], dict[str, int], tuple[list[Viewer], Layout] | None]:
    """Return the subjects, their runs' lengths, and what ``--apply-to`` names."""
    _check(arguments)
    applied = None
    if arguments.bids is None:
        viewers = from_files(arguments)
    else:
        viewers = from_bids(layout := chosen_layout(arguments.bids, arguments), arguments)
        arguments.task, arguments.space = layout.task, layout.space
    if arguments.apply_to:
        changes = {"task": arguments.apply_to, "session": None, "entities": None}
        layout = chosen_layout(arguments.bids, other := Namespace(**vars(arguments) | changes))
        applied = from_bids(layout, other), layout
        check_applicable(viewers, applied[0], arguments)
    viewers, lengths = matched(viewers, arguments.trim)
    if arguments.no_zscore and len(lengths) > 1:
        raise ValueError("Several runs are each z-scored, so --no-zscore is for one run.")
    return viewers, lengths, applied


def _check(arguments: Namespace) -> None:
    check_count(arguments.features, "--features")
    if not 0 <= arguments.held_out < 1:
        raise ValueError(f"--held-out is a share, such as 0.2, got {arguments.held_out}.")
    given = [name for name in _OF_BIDS.split() if getattr(arguments, name)]
    if given and arguments.bids is None:
        raise ValueError(f"--{given[0].replace('_', '-')} needs a folder, as --bids.")
    if arguments.confounds and arguments.bids:
        raise ValueError("A BIDS folder has its own confounds: choose among them by their columns.")
    if arguments.spacing and arguments.searchlight is None:
        raise ValueError("--spacing is that of a --searchlight's centres.")
    if arguments.apply_to and is_own(
        arguments.atlas if is_by_region(arguments) else arguments.mask
    ):
        raise ValueError("--apply-to needs the same voxels in all subjects, without {subject}.")


def _model(brains: Brains, arguments: Namespace, comm: Any) -> Any:
    options = {"comm": comm, "verbose": not arguments.quiet}
    if brains.regions is None:
        return MNSRM(features=arguments.features, **options)
    options |= {"n_jobs": arguments.jobs, "checkpoint": arguments.out / ".checkpoint"}
    anatomy: Any = "auto" if brains.shared else 0
    return RegionSRM(brains.regions, arguments.features, anatomy=anatomy, **options)


def _save(
    draft: Any, model: Any, brains: Brains, viewers: list[Viewer], ranks: Ranks
) -> dict[str, str]:
    """Every rank has the whole of a model of regions, and only its own subjects of any other."""
    if isinstance(model, RegionSRM):
        if ranks.is_first:
            copy(model).set_params(checkpoint=None).save(draft / "model.npz")
        return {}
    model.save(draft / (name := "model.npz" if ranks.is_alone else f"model-rank-{ranks.index}.npz"))
    whose = ", ".join(str(index + 1) for index in brains.spaces) or "none"
    return {name: f"subjects: {whose}"} | write_loadings(draft, model, brains, viewers)
