"""``--no-similarity`` skips a searchlight's matrices, and changes none of its tests."""

import nibabel as nib
import pytest
from numpy.testing import assert_allclose

from brainiak_matnormal.cli import main
from tests.bids_folder import lay_out, simulated_runs


def command(*words):
    return main([*map(str, words), "--quiet"])


def assert_same_tests(full, quick, pattern):
    expected = sorted(path.relative_to(full) for path in full.glob(pattern))
    assert len(expected) >= 4
    for path in expected:
        maps = [nib.load(folder / path).get_fdata() for folder in (full, quick)]
        assert_allclose(*maps, atol=1e-6, err_msg=str(path))
    assert list(full.rglob("*similarity*"))
    assert not list(quick.rglob("*similarity*"))


def test_subjects_and_the_group_keep_their_tests(tmp_path):
    study = lay_out(tmp_path / "study", simulated_runs())
    options = ["--searchlight", 4, "--hypotheses", study / "code/animacy.tsv", "--surrogates", 19]
    options += ["--contrast", "cat:shoe", "--participant-label", "01", "03"]
    for name, flags in [("full", []), ("quick", ["--no-similarity"])]:
        assert command("bids", study, tmp_path / name, "participant", *options, *flags) == 0
        assert command("bids", study, tmp_path / name, "group") == 0
    assert_same_tests(tmp_path / "full", tmp_path / "quick", "*/*_stat-[pzt]_*.nii.gz")


@pytest.mark.parametrize(
    ("flags", "message"),
    [([], "needs --searchlight"), (["--searchlight", 4, "--rank", 2], "skips")],
)
def test_it_is_refused_where_it_could_not_work(files, capsys, flags, message):
    inputs = ["--bold", *files.bold, "--events", *files.events, "--out", files.folder / "out"]
    assert command("rsa", *inputs, "--no-similarity", *flags) == 1
    assert message in capsys.readouterr().err
