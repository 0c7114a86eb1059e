import numpy as np
from numpy.testing import assert_allclose

from brainiak_matnormal import load
from brainiak_matnormal.funcalign import MNSRM
from tests.funcalign.samples import draw_subjects
from tests.mpi import ROOT, mpiexec


def test_ranks_agree_with_one_process_and_fail_together():
    assert mpiexec(3, "-m", "tests.funcalign.ranks").count("done") == 3


def test_settings_are_compared_by_value():
    assert mpiexec(2, "-m", "tests._core.settings_on_ranks").count("done") == 2


def test_group_rsa_on_ranks():
    assert mpiexec(3, "-m", "tests.reprsimil.ranks").count("done") == 3


def test_mnrsa_inside_brainiaks_searchlight():
    assert "done" in mpiexec(1, "-m", "tests.reprsimil.searchlight")


def test_example_script(tmp_path):
    subjects = draw_subjects([20] * 3)
    paths = [tmp_path / f"{i}.npy" for i in range(3)]
    for path, x in zip(paths, subjects, strict=True):
        np.save(path, x)
    mpiexec(2, ROOT / "examples" / "mpi_srm.py", tmp_path, *paths, "--features", "3")
    model = load(tmp_path / "rank-1.npz")
    assert [w is None for w in model.w_] == [True, False, True]
    assert_allclose(model.s_, MNSRM(features=3).fit(subjects).s_, atol=1e-6)
