"""Rerun the paper's experiments, and write their tables and figures to benchmarks/results.

The results of BrainIAK and ICA are kept in benchmarks/cache/paper. Ours are always run again.
"""

import argparse
import logging
from pathlib import Path

from threadpoolctl import threadpool_limits

from .rsa import null, synthetic
from .srm import classification, reconstruction

EXPERIMENTS = {f.__name__: f for f in (synthetic, null, reconstruction, classification)}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, required=True, help="folder of real data")
    add("--only", nargs="+", choices=list(EXPERIMENTS), default=list(EXPERIMENTS))
    add("--full", action="store_true", help="the paper's whole grid: hours")
    add("--brsa-hours", type=float, help="for BRSA's synthetic draws; 2 with --full, or else 0")
    options = parser.parse_args()
    if not options.data.is_dir():
        parser.error(f"{options.data} is not a folder. See Data in docs/methods/benchmarks.rst.")
    if options.brsa_hours is None:
        options.brsa_hours = 2 if options.full else 0
    logging.getLogger("brainiak").setLevel(logging.ERROR)
    with threadpool_limits(1):
        for name in options.only:
            EXPERIMENTS[name](options)


if __name__ == "__main__":
    main()
