"""Each estimator with default threads and with one: alone, and beside a second job."""

import multiprocessing
from pathlib import Path

import numpy as np
from brainiak.funcalign import srm as brainiak_srm
from threadpoolctl import threadpool_limits

from brainiak_matnormal.funcalign import DPSRM, MNSRM
from brainiak_matnormal.funcalign.srm import SRM
from brainiak_matnormal.isc import MNISFC
from brainiak_matnormal.reprsimil import MNRSA, GroupMNRSA, RegionRSA, brsa
from brainiak_matnormal.simulate import simulate_rsa

from .common import row, run_parts, seconds
from .inexact import arrays_of
from .scale import brain
from .srm import film, synthetic


def _rsa(n_voxels: int) -> tuple:
    return arrays_of(simulate_rsa(n_voxels, 2, 0.4, random_state=0))


def _large_rsa() -> tuple:
    return brain((30, 40, 25), radius=3)[0]


def _searchlight(_: Path) -> tuple:
    arrays, spheres = brain((15, 15, 15), radius=6)
    return RegionRSA(spheres).fit, *arrays


#: Each gives a function and its arguments.
CALLS = {
    "MNSRM 20000": lambda _: (MNSRM().fit, synthetic(10, 20000, 400)),
    "MNSRM film": lambda data_dir: (MNSRM().fit, film(data_dir)),
    "MNRSA 10000": lambda _: (MNRSA().fit, *_rsa(10000)),
    "MNRSA 30000": lambda _: (MNRSA().fit, *_large_rsa()),
    "MNRSA 400": lambda _: (MNRSA().fit, *_rsa(400)),
    "null_test": lambda _: (MNRSA().null_test, *_rsa(4000)),
    "GroupMNRSA": lambda _: (GroupMNRSA().fit, [(one := _rsa(1000))[0]] * 4, *one[1:]),
    "BRSA": lambda _: (brsa.BRSA().fit, *_rsa(4000)),
    "RegionRSA": _searchlight,
    "SRM": lambda _: (SRM().fit, synthetic(5, 10000, 400)),
    "DPSRM": lambda _: (DPSRM().fit, synthetic(5, 10000, 400)),
    "MNISFC": lambda _: (MNISFC().fit, [x.T for x in synthetic(10, 400, 500)]),
}


def _timed(limit: int | None, call: tuple) -> float:
    with threadpool_limits(limit):
        return seconds(*call)


def alone(data_dir: Path) -> None:
    """The two settings take turns, and each counts its best of three."""
    row("call", "one thread", "default", "ratio")
    for name, make in CALLS.items():
        call = make(data_dir)
        one, default = np.min([[_timed(x, call) for x in (1, None)] for _ in range(3)], axis=0)
        row(name, one, default, default / one)
    peer, subjects = brainiak_srm.SRM().fit, film(data_dir)
    times = [[seconds(fit, subjects) for fit in (peer, MNSRM().fit)] for _ in range(3)]
    theirs, ours = np.min(times, axis=0)
    print(f"Sherlock: BrainIAK's SRM {theirs:.2f} s, MNSRM {ours:.2f} s, {ours / theirs:.2f} times")


def _in_step(name: str, data_dir: Path, barrier) -> list[float]:
    call, times = CALLS[name](data_dir), []
    for limit in (1, None) * 2:
        barrier.wait()
        times.append(_timed(limit, call))
    return times


def two_at_once(data_dir: Path) -> None:
    row("call", "one thread", "default", "ratio")
    context = multiprocessing.get_context("spawn")
    with context.Manager() as manager, context.Pool(2) as pool:
        for name in list(CALLS)[:4]:
            times = pool.starmap(_in_step, [(name, data_dir, manager.Barrier(2))] * 2, 1)
            one, default = np.reshape(times, (-1, 2)).mean(axis=0)
            row(name, one, default, default / one)


if __name__ == "__main__":
    run_parts(__doc__, {f.__name__: f for f in (alone, two_at_once)})
