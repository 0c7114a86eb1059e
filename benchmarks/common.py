"""Arguments, timing and tables that the benchmarks share."""

import argparse
import logging
import shutil
import sys
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

from threadpoolctl import threadpool_limits

CACHE = Path(__file__).parent / "cache"
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"


def run_parts(description: str, parts: dict[str, Callable[[Path], None]]) -> None:
    """Run the parts that the command line names, with the same threads for every method."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="+", choices=list(parts))
    parser.add_argument("--data", type=Path, default=Path("data"), help="folder of real data")
    parser.add_argument("--threads", type=int, help="by default, all")
    arguments = parser.parse_args()
    logging.getLogger("brainiak").setLevel(logging.ERROR)
    with threadpool_limits(arguments.threads):
        for name in arguments.parts:
            print(f"\n{name}, threads: {arguments.threads or 'default'}")
            parts[name](arguments.data)


def seconds(function: Callable, *args, repeats: int = 1, **kwargs) -> float:
    """Return the median wall time of a call."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function(*args, **kwargs)
        times.append(time.perf_counter() - start)
    return sorted(times)[repeats // 2]


def peak_bytes(function: Callable, *args, **kwargs) -> int:
    """Return the most memory that a call's arrays held at once."""
    tracemalloc.start()
    function(*args, **kwargs)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def row(*cells: object) -> None:
    """Print one line of a table."""
    texts = [f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in cells]
    print(" ".join(text.rjust(13) for text in texts), flush=True)
