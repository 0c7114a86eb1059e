import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from tests._commands.test_asking import AFFINE, GRID, LABELS


@pytest.fixture
def betas(tmp_path):
    """Kinds share a pattern in half of the voxels, more so in patients. Returns the words."""
    rng, kind = np.random.default_rng(0), np.tile(np.arange(6) % 2, 4)
    rows = pd.DataFrame({"condition": np.tile(list("abcdef"), 4), "run": np.arange(24) // 6})
    rows.assign(kind=kind, half=np.arange(24) % 6 // 3).to_csv(tmp_path / "betas.csv")
    people = {"participant_id": [f"sub-{n}" for n in LABELS], "age": [30, 41, 25, 37, 28, 33]}
    pd.DataFrame(people | {"diagnosis": ["control"] * 3 + ["patient"] * 3}).to_csv(
        tmp_path / "participants.tsv", sep="\t", index=False
    )
    for label in LABELS:
        volumes = np.tile(rng.normal(size=(*GRID, 6)), 4) + rng.normal(size=(*GRID, 24))
        volumes[:3] += (1 if label < "4" else 4) * rng.normal(size=(3, *GRID[1:], 2))[..., kind]
        nib.Nifti1Image(volumes, AFFINE).to_filename(tmp_path / f"{label}.nii")

    def words(label):
        files = "--images", tmp_path / f"{label}.nii", "--table", tmp_path / "betas.csv"
        return "patterns", *files, "--out", tmp_path / "out" / f"sub-{label}", "--jobs", 1

    return words
