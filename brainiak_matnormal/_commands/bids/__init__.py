"""``bids``: a BIDS App, from a study's folder to each subject's results and then the group's."""

from argparse import Namespace

from ..ranks import first_rank_reports
from .group import run_group
from .participants import run_participants


def run(arguments: Namespace) -> None:
    with first_rank_reports(arguments.mpi or None) as comm:
        if arguments.paired and arguments.session:
            raise ValueError("--paired names the sessions, so --session cannot.")
        if arguments.level == "group":
            run_group(arguments, comm)
            return
        for sessions in [[own] for own in arguments.paired or []] or [arguments.session]:
            run_participants(Namespace(**vars(arguments) | {"session": sessions}), comm)
