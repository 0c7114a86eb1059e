"""``bids``: a BIDS App, from a study's folder to each subject's results and then the group's."""

from ..._core.mpi import Ranks
from ..._options import Options
from ..ranks import first_rank_reports
from .group import run_group
from .participants import run_participants


def run(options: Options) -> None:
    with first_rank_reports(options.resources.mpi or None) as comm:
        ranks = Ranks(comm)
        paired = options.question.paired
        if paired and options.loading.session:
            raise ValueError("--paired already names the two sessions, so leave out --session.")
        if options.level == "group":
            with ranks.together():
                if ranks.is_first:
                    run_group(options)
        elif paired:
            for session in paired:
                run_participants(options.changed(session=[session]), ranks)
        else:
            run_participants(options, ranks)
